// Two TxLikes in memory, with an operator between them who may do as it likes.
import { createIdentity, createKey } from "../../client/e2ee/index.ts";
import { Incoming } from "../../client/incoming.ts";

/** `tamper(frame, { from, n, to, back })` delivers whatever it likes, either way. */
export function relay(tamper = (frame, { to }) => to(frame)) {
  const queues = [0, 1].map(() => new Incoming(console.error));
  const deliver = (side) => (frame) => setImmediate(() => queues[side].deliver(0, frame));
  return [0, 1].map((from) => {
    let n = 0;
    return {
      send: (frame) => tamper(frame, { from, n: n++, to: deliver(1 - from), back: deliver(from) }),
      onMessage: queues[from].listen,
    };
  });
}

/** For each mode, the options of the two sides. */
export const MODES = {
  async key() {
    const key = createKey();
    return [{ key }, { key }];
  },
  verify: async () => [{ verify: () => true }, { verify: () => true }],
  async identity() {
    const [a, b] = [await createIdentity(), await createIdentity()];
    return [
      { identity: a, peer: b.address },
      { identity: b, peer: a.address },
    ];
  },
};
