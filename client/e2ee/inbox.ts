/** The owner's end of a sealed inbox. */
import { SignalboxError } from "../../protocol/errors.ts";
import { errorChannel, NEVER, quiet, type Subscribe, type Unsubscribe } from "../events.ts";
import { Incoming } from "../incoming.ts";
import type { ClientOptions } from "../room/client.ts";
import { joinRoom } from "../room/join.ts";
import type { Data, Endpoint, JoinOptions, Room } from "../room/types.ts";
import { type Identity, inboxOf, type Secrets, secretsOf } from "./identity.ts";
import { type Letter, type LetterInfo, openLetter, repeated } from "./letters.ts";
import { type RequestHandler, Requests } from "./requests.ts";
import { Seen } from "./seen.ts";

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

function inboxOn(room: Room, { address }: Identity, own: Secrets): Inbox {
  const [onError, report] = errorChannel();
  const messages = new Incoming<[unknown, LetterInfo]>(report);
  const messagesSeen = new Seen();
  const requests = new Requests(room, own, report);
  let started = false;
  /** Opening is asynchronous, so each letter waits for the one before. */
  let reading: Promise<unknown> = Promise.resolve();
  let closed = false;

  /** A promise that never settles leaves the letter in the mailbox, for the next to open it. */
  function deliver(letter: Letter): unknown {
    if (closed) return NEVER;
    if (letter.answer) throw new SignalboxError("unreadable", "Skipped an answer to no request");
    if (letter.reply) return requests.serve(letter, letter.reply).catch(report);
    if (!messagesSeen.add(letter.id)) throw repeated();
    return messages.deliver(0, letter.data, { from: letter.from });
  }

  function startReading(): void {
    if (started) return;
    started = true;
    room.onMessage((sealed, { seq }) => {
      if (!seq && typeof sealed?.proof === "string") return requests.callers.hear(sealed);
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
  });
  const { onGap, onUp, onDown, onClose, close } = room;
  return {
    address,
    onMessage(listener) {
      startReading();
      return messages.listen(listener);
    },
    onRequest(handler) {
      startReading();
      return requests.listen(handler);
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
  const joining: ClientOptions = { ...options, secret: own.inboxSecret, ignoreLabels: true };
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
