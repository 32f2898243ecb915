/** The `Slot` object: one value under one address, until it is overwritten, deleted or expired. */
import { DurableObject } from "cloudflare:workers";
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { SLOT_EMPTY } from "../../protocol/frames.ts";
import { Watchers } from "../connection/watchers.ts";
import { clockOf, Scheduler } from "../room/scheduler.ts";
import { readAccess } from "../shared/access-settings.ts";
import { EXPIRES_HEADER, entranceOf } from "../shared/headers.ts";
import { readLimits, type Variables } from "../shared/settings.ts";
import { acceptSocket, answerHeartbeats } from "../shared/sockets.ts";

export interface SlotValue {
  v: 1;
  body: Bytes;
  etag: string;
  expires: number;
}

const KEY = "value";

export class Slot extends DurableObject<Variables> {
  readonly #watchers: Watchers;

  constructor(ctx: DurableObjectState, env: Variables) {
    super(ctx, env);
    answerHeartbeats(ctx);
    this.#watchers = new Watchers(ctx, readAccess(env));
  }

  read(): SlotValue | undefined {
    const value = this.#stored();
    if (value) this.#keepAlarm();
    return value && value.expires > Date.now() ? value : undefined;
  }

  write(body: Bytes): string {
    const { storage } = this.ctx;
    const expires = Date.now() + readLimits(this.env).SLOT_TTL_SECONDS * 1000;
    const etag = `"${randomId()}"`;
    // Each alarm set is a row, so an overwrite leaves the old one, which moves itself on.
    if (this.#stored()) this.#keepAlarm();
    else void storage.setAlarm(expires);
    storage.kv.put(KEY, { v: 1, body, etag, expires } satisfies SlotValue);
    this.#watchers.push(body);
    return etag;
  }

  async clear(): Promise<void> {
    if (!this.#stored()) return;
    await this.ctx.storage.deleteAll();
    this.#watchers.push(SLOT_EMPTY);
  }

  override async alarm(): Promise<void> {
    const expires = this.#stored()?.expires ?? 0;
    await (expires > Date.now() ? this.ctx.storage.setAlarm(expires) : this.clear());
  }

  /** A watcher gets the present value, then each new one: the body as a binary frame. */
  override fetch(request: Request): Response {
    const greeting = this.read()?.body ?? SLOT_EMPTY;
    const [socket, response] = acceptSocket(this.ctx);
    const expires = Number(request.headers.get(EXPIRES_HEADER)) || undefined;
    this.#watchers.add(socket, entranceOf(request) ?? { expires }, greeting);
    return response;
  }

  override webSocketMessage(socket: WebSocket): void {
    const error = new SignalboxError("bad_frame", "A slot's socket only listens. Write with PUT");
    this.#watchers.dismiss(socket, error);
  }

  override webSocketClose(socket: WebSocket): void {
    this.#watchers.close(socket, 1000, "");
  }

  /** No close event follows this one. */
  override webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  #stored(): SlotValue | undefined {
    return this.ctx.storage.kv.get<SlotValue>(KEY);
  }

  #keepAlarm(): void {
    void new Scheduler(clockOf(this.ctx.storage), () => this.#stored() !== undefined).check();
  }
}
