/** The owner's end of a sealed inbox. */
import type { Bytes } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { errorChannel, quiet, type Subscribe, type Unsubscribe } from "../events.ts";
import { Incoming } from "../incoming.ts";
import { joinRoom } from "../room/join.ts";
import type { MemberOptions } from "../room/member.ts";
import type { Data, Endpoint, JoinOptions, Room } from "../room/types.ts";
import { type Identity, inboxOf, type Secrets, secretsOf } from "./identity.ts";
import { type Content, type Letter, openLetter, sealLetter } from "./letters.ts";
import { Seen } from "./seen.ts";

export interface LetterInfo {
  /** The sender's address. Unset for an anonymous sender. */
  from: string | undefined;
}

type RequestHandler = (data: Data, info: LetterInfo) => unknown;

export interface Inbox
  extends Pick<
    Endpoint,
    "onGap" | "onError" | "onUp" | "onDown" | "onClose" | "isConnected" | "close"
  > {
  readonly address: string;
  onMessage: Subscribe<[data: Data, info: LetterInfo]>;
  /** What it returns or throws goes to the caller. Of several handlers, the latest answers. */
  onRequest(handler: RequestHandler): Unsubscribe;
}

export type InboxOptions = Omit<JoinOptions, "id" | "secret" | "meta" | "deliveredUpTo">;

/** By address, so that closing an inbox and opening it again does not forget them. */
const requestsSeen = /* @__PURE__ */ new Map<string, { seen: Seen; interrupted: Set<string> }>();

const NEVER: Promise<never> = /* @__PURE__ */ new Promise(() => {});

function inboxOn(room: Room, { address }: Identity, own: Secrets): Inbox {
  const [onError, report] = errorChannel();
  const messages = new Incoming<[unknown, LetterInfo]>(report);
  const requests = new Incoming<[Letter, Bytes]>(report);
  const messagesSeen = new Seen();
  const { seen = new Seen(), interrupted = new Set<string>() } = requestsSeen.get(address) ?? {};
  requestsSeen.set(address, { seen, interrupted });
  const running = new Set<string>();
  let handlers: { handler: RequestHandler }[] = [];
  let stopServing: Unsubscribe | undefined;
  let started = false;
  /** Opening is asynchronous, so each letter waits for the one before. */
  let reading: Promise<unknown> = Promise.resolve();
  let closed = false;

  const repeated = (): void =>
    report(new SignalboxError("tampered", "Skipped a letter that has come before"));

  async function serve({ id, data, from, expires = 0 }: Letter, reply: Bytes): Promise<unknown> {
    if (closed) return NEVER;
    const answer = async (content: Omit<Content, "id">): Promise<void> => {
      const letter = await sealLetter(reply, { id, answer: true, ...content }, own);
      // A caller is still there only if a clock is wrong, and stored answers would fill the room.
      const live = expires <= Date.now();
      // A channel throws a refusal at the call, where the room would report it as well.
      const channel = room.channel(inboxOf(reply).id);
      try {
        await channel.send(letter, { live });
      } finally {
        channel.close();
      }
    };
    if (expires <= Date.now()) {
      const message = "The request had expired by the inbox's clock, and was not run";
      report(new SignalboxError("timeout", message));
      return answer({ error: { code: "timeout", message } });
    }
    if (interrupted.delete(id)) {
      const message = "The inbox was closed while it ran the request";
      return answer({ error: { code: "handler_failed", message } });
    }
    if (!seen.add(id, expires)) return repeated();
    running.add(id);
    try {
      const result = await handlers.at(-1)?.handler(data, { from });
      return await answer({ data: result === undefined ? result : encodeValue(result) });
    } catch (cause) {
      if (closed) return undefined;
      report(coded(cause, "handler_failed", "A handler threw"));
      const message = `${(cause as Error | undefined)?.message ?? cause}`.slice(0, 1000);
      return answer({ error: { code: "handler_failed", message } });
    } finally {
      running.delete(id);
    }
  }

  /** A promise that never settles leaves the letter in the mailbox, for the next to open it. */
  function deliver(letter: Letter): unknown {
    if (closed) return NEVER;
    if (letter.answer) throw new SignalboxError("unreadable", "Skipped an answer to no request");
    if (letter.reply) return requests.deliver(0, letter, letter.reply);
    if (!messagesSeen.add(letter.id)) return repeated();
    return messages.deliver(0, letter.data, { from: letter.from });
  }

  function startReading(): void {
    if (started) return;
    started = true;
    room.onMessage((sealed, { seq }) => {
      // The mailbox's limit bounds what waits here for a listener, and live messages have none.
      if (!seq) return report(new SignalboxError("unreadable", "Skipped a live message"));
      let handled: unknown;
      reading = reading
        .then(async () => {
          handled = deliver(await openLetter(own, sealed));
        })
        .catch(report);
      return reading.then(() => handled);
    });
  }

  room.onError(report);
  room.onClose(() => {
    closed = true;
    for (const id of running) interrupted.add(id);
  });
  const { onGap, onUp, onDown, onClose, close } = room;
  return {
    address,
    onMessage(listener) {
      startReading();
      return messages.listen(listener);
    },
    onRequest(handler) {
      const entry = { handler };
      handlers.push(entry);
      startReading();
      stopServing ??= requests.listen(serve);
      return () => {
        handlers = handlers.filter((other) => other !== entry);
        if (handlers.length) return;
        stopServing?.();
        stopServing = undefined;
      };
    },
    get isConnected() {
      return room.isConnected;
    },
    onError,
    onGap,
    onUp,
    onDown,
    onClose,
    close,
  };
}

async function open(url: string | URL, identity: Identity, options: InboxOptions): Promise<Inbox> {
  const own = secretsOf(identity);
  const joining: MemberOptions = { ...options, secret: own.inboxSecret, ignoreLabels: true };
  return inboxOn(await joinRoom(url, inboxOf(own.address).room, joining), identity, own);
}

/** Opens the identity's inbox, which one client holds at a time. */
export function openInbox(
  url: string | URL,
  identity: Identity,
  options: InboxOptions = {},
): Promise<Inbox> {
  return quiet(open(url, identity, options));
}
