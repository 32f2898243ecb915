/** Runs the requests that come to an inbox: each at most once, and none after its caller has given up. */
import type { Bytes } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { afterPromises, deferred, NEVER, type Unsubscribe } from "../events.ts";
import { lastOf } from "../host.ts";
import type { Data, Room } from "../room/types.ts";
import { type Caller, Callers } from "./callers.ts";
import { inboxOf, type Secrets } from "./identity.ts";
import { type Content, type Letter, type LetterInfo, repeated, sealLetter } from "./letters.ts";
import { Seen } from "./seen.ts";

export type RequestHandler = (data: Data, info: LetterInfo) => unknown;

interface Memory {
  seen: Seen;
  /** The requests whose handlers have begun and not finished. */
  running: Set<string>;
}

/** By inbox, so that closing one and opening it again does not forget them. */
const memories = /* @__PURE__ */ new Map<string, Memory>();

export class Requests {
  readonly callers: Callers;
  readonly #room: Room;
  readonly #own: Secrets;
  readonly #report: (error: SignalboxError) => void;
  readonly #memory: Memory;
  /** Those that were running when an earlier inbox closed. */
  readonly #interrupted: Set<string>;
  #handlers: { handler: RequestHandler }[] = [];
  readonly #awaitingHandler = new Set<() => void>();
  #closed = false;

  constructor(room: Room, own: Secrets, report: (error: SignalboxError) => void) {
    this.callers = new Callers(room);
    this.#room = room;
    this.#own = own;
    this.#report = report;
    const { id } = inboxOf(own.address);
    this.#memory = memories.get(id) ?? { seen: new Seen(), running: new Set() };
    memories.set(id, this.#memory);
    this.#interrupted = new Set(this.#memory.running);
    room.onClose(() => {
      this.#closed = true;
    });
  }

  listen(handler: RequestHandler): Unsubscribe {
    const entry = { handler };
    this.#handlers.push(entry);
    afterPromises().then(() => {
      for (const wake of this.#awaitingHandler) wake();
    });
    return () => {
      this.#handlers = this.#handlers.filter((other) => other !== entry);
    };
  }

  /** A promise that never settles leaves the letter in the mailbox, for the next to open it. */
  serve(letter: Letter, reply: Bytes): Promise<unknown> {
    return this.callers.during(letter, reply, async (caller) => {
      const outcome = await this.#outcomeOf(letter, caller);
      if (this.#closed) return NEVER;
      const answer = (content: Omit<Content, "id">): Promise<void> =>
        this.#answer(reply, { id: letter.id, ...content }, caller);
      return (
        outcome &&
        answer(outcome).catch((cause) => (this.#closed ? undefined : answer(this.#failure(cause))))
      );
    });
  }

  async #outcomeOf(
    { id, data, from }: Letter,
    caller: Caller,
  ): Promise<Omit<Content, "id"> | undefined> {
    const { seen, running } = this.#memory;
    if (this.#interrupted.delete(id)) {
      running.delete(id);
      return {
        error: { code: "handler_failed", message: "The inbox was closed while it ran the request" },
      };
    }
    const handler = await this.#handlerFor(caller);
    if (this.#closed) return undefined;
    if (!handler) {
      const message = "The request's caller had given up, so it was not run";
      this.#report(new SignalboxError("timeout", message));
      return { error: { code: "timeout", message } };
    }
    if (!seen.add(id, caller.until)) return void this.#report(repeated());
    running.add(id);
    try {
      const result = await handler(data, { from });
      return { data: result === undefined ? result : encodeValue(result) };
    } catch (cause) {
      return this.#closed ? undefined : this.#failure(cause);
    } finally {
      if (!this.#closed) running.delete(id);
    }
  }

  /** The handler to run now, or none if the caller gives up first. */
  async #handlerFor(caller: Caller): Promise<RequestHandler | undefined> {
    while (caller.mayWait) {
      const added = deferred();
      this.#awaitingHandler.add(added.resolve);
      const ready = this.#handlers.length ? caller.confirm().then(() => true) : added.promise;
      const confirmed = await Promise.race([ready, caller.gaveUp.promise]);
      this.#awaitingHandler.delete(added.resolve);
      if (confirmed && this.#handlers.length) return lastOf(this.#handlers)?.handler;
    }
    return undefined;
  }

  #failure(cause: unknown): Pick<Content, "error"> {
    this.#report(coded(cause, "handler_failed", "A handler threw"));
    const message = `${(cause as Error | undefined)?.message ?? cause}`.slice(0, 1000);
    return { error: { code: "handler_failed", message } };
  }

  async #answer(reply: Bytes, content: Content, caller: Caller): Promise<void> {
    const letter = await sealLetter(reply, { ...content, answer: true }, this.#own);
    // A channel throws a refusal at the call, where the room would report it as well.
    const channel = this.#room.channel(inboxOf(reply).id);
    try {
      // Stored answers that nobody comes for would fill the room.
      await channel.send(letter, { live: caller.isLate });
    } finally {
      channel.close();
    }
  }
}
