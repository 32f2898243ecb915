/** The part that follows a page's life: it is hidden, comes back online, is left, and may be restored. */
import { type ClientFrame, HIDDEN_LEASE_MS, LEASE_MS } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import { quiet } from "../events.ts";
import { weightOf } from "../log/outbox.ts";
import { request, unreachable } from "../service.ts";
import type { RoomClient } from "./client.ts";

/**
 * Browsers let 64 KiB of requests outlive a page. Each listener's sends make a request, which repeats
 * those before it in case it overtakes them.
 */
const LAST_BYTES = 20_000;

const isHidden = (): boolean => globalThis.document?.hidden === true;
const wantedLease = (): number => (isHidden() ? HIDDEN_LEASE_MS : LEASE_MS);

/** Other hosts have none of these events, and get only the shorter lease. */
export function followPage(client: RoomClient): void {
  const { connection, outbox } = client;
  const { dial } = connection;
  let isLeft = false;
  let staysAway = false;
  /** What the server has been told. */
  let [lease, attempt, handedOver] = [0, 0, ""];

  /** The page is going, and its socket may not get to send. The server drops what comes twice. */
  function handOver(): void {
    const frames: (ClientFrame & { n: number })[] = [];
    let left = LAST_BYTES;
    for (const producer of outbox.producers.values()) {
      for (const [index, { writer }] of producer.queue.entries()) {
        const frame = weightOf(writer) <= left && outbox.frameOf(producer, index);
        if (!frame) break;
        left -= weightOf(writer);
        frames.push(frame);
      }
    }
    const numbers = frames.map(({ n }) => n).join();
    if (!numbers || numbers === handedOver || !connection.options || client.isHeld) return;
    handedOver = numbers;
    const hello = encodeValue({ ...client.identity, attempt });
    const body = encodeValue({ hello, packet: encodeValue(frames) });
    quiet(
      request(`${client.url}/last`, connection.options, { method: "POST", body, keepalive: true }),
    );
  }

  function freeze(): void {
    if (!isLeft) return;
    connection.stop(true);
    client.down(unreachable());
  }

  function wake(isOnline?: boolean): void {
    const transport = connection.session?.transport;
    client.schedule();
    if (isHidden() && !isOnline) return;
    if (transport && (isOnline || !transport.window)) transport.doubt?.();
    if (!transport && !staysAway) connection.dial();
  }

  // `visibilitychange` bubbles up to the window.
  const handlers = Object.entries<(event: PageTransitionEvent) => void>({
    online: () => wake(true),
    visibilitychange: () => wake(),
    pagehide({ persisted }) {
      isLeft = true;
      client.flush(true);
      // An open socket would keep the page out of the cache, and nothing else would end an HTTP session.
      if (persisted || !connection.session || connection.session.transport.window) freeze();
      // The page's other listeners may still send on the socket.
      else setTimeout(freeze);
    },
    pageshow() {
      if (isLeft) dial();
      isLeft = false;
    },
  }) as [string, EventListener][];
  // On a session, a batch may be refused and numbered anew, while the copy that was handed over is stored.
  connection.dial = async () => (isLeft ? undefined : dial());
  if (globalThis.location) for (const each of handlers) globalThis.addEventListener?.(...each);

  client.parts.push({
    hello(hello) {
      hello.lease = lease = wantedLease();
      [attempt, handedOver] = [hello.attempt as number, ""];
    },
    *take() {
      if (lease === wantedLease()) return;
      lease = wantedLease();
      yield { type: "lease", ms: lease };
    },
    flushed(all) {
      if (isLeft && !all) client.flush(true);
      else if (isLeft || (all && isHidden())) handOver();
    },
    down({ code }) {
      staysAway = code === "allowance_spent";
    },
    close() {
      for (const each of handlers) globalThis.removeEventListener?.(...each);
    },
  });
}
