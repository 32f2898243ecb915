import type { Bytes } from "../../protocol/bytes.ts";
import { MAX_ITEMS, PACKET_BYTES, POLL_MS } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { request, unreachable } from "../service.ts";
import type { OpenTransport } from "./transport.ts";

/** Browsers let a request outlive its page only if it is small. */
const KEEPALIVE_BYTES = 16_000;
/** How long the last uploads of a member that is leaving may take. */
const LINGER_MS = 5000;

/** One long poll and one upload at a time, each numbered. Polls are the heartbeat. */
export const httpTransport: OpenTransport = (url, options, hello, events) => {
  const aborter = new AbortController();
  const queue: Bytes[] = [];
  let session: string | undefined;
  let uploads = 0;
  let uploadedAt = 0;
  let polledAt = 0;
  let closed = false;
  let uploading: Promise<void> | undefined;

  async function post<T>(route: string, body: Bytes, keepalive = false): Promise<T> {
    const init = { method: "POST", body, keepalive, signal: aborter.signal };
    const answer = await request(`${url}/${route}`, options, init);
    try {
      return decodeValue(answer, true) as T;
    } catch (cause) {
      // A captive portal, say.
      throw unreachable(cause);
    }
  }

  function hear(packets: Bytes[]): void {
    events.heard();
    for (const packet of packets) events.heard(packet);
  }

  async function poll(): Promise<void> {
    let packets: Bytes[];
    ({ session, packets } = await post<{ session: string; packets: Bytes[] }>("open", hello));
    for (let n = 1; !closed; n++) {
      polledAt = Date.now();
      hear(packets);
      if (!closed) packets = await post("poll", encodeValue({ session, n }));
    }
  }

  async function upload(): Promise<void> {
    while (queue.length) {
      let size = 0;
      const fitting = queue.findIndex((packet, i) => {
        size += packet.length;
        return i > 0 && (size > PACKET_BYTES || i >= MAX_ITEMS);
      });
      const packets = queue.splice(0, fitting < 0 ? queue.length : fitting);
      uploadedAt = Date.now();
      hear(
        await post("send", encodeValue({ session, n: ++uploads, packets }), size < KEEPALIVE_BYTES),
      );
    }
    uploadedAt = 0;
    if (closed) aborter.abort();
  }

  function send(packet: Bytes): void {
    queue.push(packet);
    if (!uploadedAt) uploading = upload().catch(events.failed);
  }

  poll().catch(events.failed);
  return {
    send,
    ping() {
      // The link is alive for as long as no request is overdue.
      if (Date.now() - Math.min(polledAt, uploadedAt || polledAt) < POLL_MS + 2000) events.heard();
    },
    close(leaving) {
      closed = true;
      if (!leaving || !session) return aborter.abort();
      send(encodeValue([{ type: "bye" }]));
      AbortSignal.timeout(LINGER_MS).onabort = () => aborter.abort();
      return uploading;
    },
  };
};
