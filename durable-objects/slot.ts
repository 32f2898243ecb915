/** The `Slot` object: one value under one address, until it is overwritten, deleted or expired. */
import { DurableObject } from "cloudflare:workers";
import { type Bytes, randomId } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { CLOSE_BROKEN, SLOT_EMPTY } from "../protocol/frames.ts";
import { tokenExpired } from "./connection.ts";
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
    const full = this.#watchers().length >= MAX_WATCHERS;
    const [socket, response] = acceptSocket(this.ctx);
    const expires = Number(request.headers.get(EXPIRES_HEADER)) || undefined;
    socket.serializeAttachment({ v: 1, expires } satisfies Watcher);
    if (full)
      dismiss(
        socket,
        new SignalboxError("room_full", `A slot has at most ${MAX_WATCHERS} watchers`),
      );
    else sendQuietly(socket, this.read()?.body ?? SLOT_EMPTY);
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

  #watchers(): WebSocket[] {
    return this.ctx.getWebSockets().filter((socket) => socket.deserializeAttachment());
  }

  #push(data: string | Bytes): void {
    for (const socket of this.#watchers()) {
      const { expires = Infinity } = socket.deserializeAttachment() as Watcher;
      if (expires > Date.now()) sendQuietly(socket, data);
      else dismiss(socket, tokenExpired());
    }
  }
}

function dismiss(socket: WebSocket, error: SignalboxError): void {
  sendQuietly(socket, errorPacket(report(error, "slot")));
  closeQuietly(socket, CLOSE_BROKEN, error.code);
}
