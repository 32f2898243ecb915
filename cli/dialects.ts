/** The doctor's checks of the routes for other projects' clients. Each is one exchange on a socket. */
import { request } from "../client/service.ts";
import { randomId } from "../protocol/bytes.ts";
import { segmentOf } from "../protocol/names.ts";
import type { Target } from "./target.ts";

type Frame = Record<string, unknown>;

interface Exchange {
  /** The socket's path, in this space. */
  path(space: string): string;
  say: Frame[];
  /** Whether a frame is the one that shows success. It may throw. */
  isAnswer(frame: Frame): boolean;
}

/** Any token may take a UUID of version 8 that bears no holder's mark. */
const freeId = (): string =>
  crypto.randomUUID().replace(/^(.{14})..../, (_, start) => `${start}8000`);
const twenty = (): string => randomId().slice(0, 20);

export const EXCHANGES: Record<string, () => Exchange> = {
  PeerJS() {
    const id = freeId();
    return {
      path: (space) => `/peerjs/${space}/peerjs?key=peerjs&id=${id}&token=${twenty()}`,
      say: [{ type: "OFFER", dst: id }],
      isAnswer({ type, payload }) {
        if (type === "ERROR") throw new Error((payload as { msg: string }).msg);
        return type === "OFFER";
      },
    };
  },
  "y-webrtc"() {
    const topic = twenty();
    return {
      path: (space) => `/y-webrtc/${space}`,
      say: [
        { type: "subscribe", topics: [topic] },
        { type: "publish", topic },
      ],
      isAnswer: ({ clients }) => clients === 1,
    };
  },
  tracker: () => ({
    path: (space) => `/tracker/${space}`,
    say: [{ action: "announce", info_hash: twenty(), peer_id: twenty() }],
    isAnswer: ({ incomplete }) => incomplete === 1,
  }),
};

export async function exchange(
  target: Target,
  space: string,
  { path, say, isAnswer }: Exchange,
  signal: AbortSignal,
): Promise<string> {
  const route = path(segmentOf(space));
  // A refused upgrade does not say why. A plain request that passes the gate is a `bad_request`.
  await request(target.url + route, target).catch((error) => {
    if (error.code !== "bad_request") throw error;
  });
  const base = target.token ? `${target.url}/t/${encodeURIComponent(target.token)}` : target.url;
  const socket = new WebSocket(base.replace(/^http/, "ws") + route);
  signal.addEventListener("abort", () => socket.close());
  return new Promise((resolve, reject) => {
    socket.onopen = () => {
      for (const frame of say) socket.send(JSON.stringify(frame));
    };
    socket.onmessage = ({ data }) => {
      try {
        if (isAnswer(JSON.parse(data))) resolve("connected, and was answered");
      } catch (error) {
        reject(error);
      }
    };
    socket.onerror = socket.onclose = () => reject(new Error("The socket was refused or closed"));
  });
}
