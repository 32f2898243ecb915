/** The `Slot` object: one value under one address, until it is overwritten, deleted or expired. */
import { DurableObject } from "cloudflare:workers";
import { type Bytes, randomId } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { CLOSE_BROKEN, SLOT_EMPTY } from "../protocol/frames.ts";
import { tokenExpired, tooSlow, UNREAD_BYTES } from "./dismissals.ts";
import { errorPacket, report } from "./faults.ts";
import { readLimits, type Variables } from "./settings.ts";
import { acceptSocket, answerHeartbeats, closeQuietly, sendQuietly } from "./sockets.ts";

/** Carries the end of a watcher's token, in ms, from the Worker. */
export const EXPIRES_HEADER = "Signalbox-Expires";

export interface SlotValue {
  v: 1;
  body: Bytes;
  etag: string;
  expires: number;
}

interface Watcher {
  v: 1;
  expires: number | undefined;
  /** When it was last known to be there, and the bytes pushed to it since. */
  seen: number;
  unheard: number;
}

const KEY = "value";
const MAX_WATCHERS = 256;

export class Slot extends DurableObject<Variables> {
  constructor(ctx: DurableObjectState, env: Variables) {
    super(ctx, env);
    answerHeartbeats(ctx);
  }

  read(): SlotValue | undefined {
    const value = this.ctx.storage.kv.get<SlotValue>(KEY);
    return value && value.expires > Date.now() ? value : undefined;
  }

  write(body: Bytes): string {
    const { storage } = this.ctx;
    const expires = Date.now() + readLimits(this.env).SLOT_TTL_SECONDS * 1000;
    const etag = `"${randomId()}"`;
    // Each alarm set is a row, so an overwrite leaves the old one, which moves itself on.
    if (!storage.kv.get(KEY)) void storage.setAlarm(expires);
    storage.kv.put(KEY, { v: 1, body, etag, expires } satisfies SlotValue);
    this.#push(body);
    return etag;
  }

  async clear(): Promise<void> {
    if (!this.ctx.storage.kv.get(KEY)) return;
    await this.ctx.storage.deleteAll();
    this.#push(SLOT_EMPTY);
  }

  override async alarm(): Promise<void> {
    const value = this.read();
    await (value ? this.ctx.storage.setAlarm(value.expires) : this.clear());
  }

  /** A watcher gets the present value, then each new one: the body as a binary frame. */
  override fetch(request: Request): Response {
    const watchers = this.#watchers().sort(([, a], [, b]) => b.seen - a.seen);
    // Dead sockets are never reported, so the longest silent makes way.
    for (const [oldest] of watchers.slice(MAX_WATCHERS - 1)) {
      dismiss(
        oldest,
        new SignalboxError("room_full", `A slot has at most ${MAX_WATCHERS} watchers`),
      );
    }
    const [socket, response] = acceptSocket(this.ctx);
    const expires = Number(request.headers.get(EXPIRES_HEADER)) || undefined;
    socket.serializeAttachment({ v: 1, expires, seen: Date.now(), unheard: 0 } satisfies Watcher);
    sendQuietly(socket, this.read()?.body ?? SLOT_EMPTY);
    return response;
  }

  override webSocketMessage(socket: WebSocket): void {
    dismiss(
      socket,
      new SignalboxError("bad_frame", "A slot's socket only listens. Write with PUT"),
    );
  }

  override webSocketClose(socket: WebSocket): void {
    closeQuietly(socket, 1000, "");
  }

  #watchers(): [WebSocket, Watcher][] {
    return this.ctx.getWebSockets().flatMap((socket): [WebSocket, Watcher][] => {
      const watcher = socket.deserializeAttachment() as Watcher | null;
      const pinged = this.ctx.getWebSocketAutoResponseTimestamp(socket)?.getTime() ?? 0;
      if (!watcher) return [];
      return [[socket, pinged > watcher.seen ? { ...watcher, seen: pinged, unheard: 0 } : watcher]];
    });
  }

  #push(data: string | Bytes): void {
    for (const [socket, watcher] of this.#watchers()) {
      if ((watcher.expires ?? Infinity) <= Date.now()) dismiss(socket, tokenExpired());
      else if (watcher.unheard > UNREAD_BYTES) dismiss(socket, tooSlow());
      else {
        socket.serializeAttachment({ ...watcher, unheard: watcher.unheard + data.length });
        sendQuietly(socket, data);
      }
    }
  }
}

function dismiss(socket: WebSocket, error: SignalboxError): void {
  sendQuietly(socket, errorPacket(report(error, "slot")));
  closeQuietly(socket, CLOSE_BROKEN, error.code);
}
