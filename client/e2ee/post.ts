/** The sender's end of a sealed inbox. */
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { deadline, deferred, quiet } from "../events.ts";
import { now, requireWebCrypto } from "../host.ts";
import { joinRoom } from "../room/join.ts";
import type { Data, Room } from "../room/types.ts";
import { DEFAULT_TIMEOUT_MS, type ServiceOptions } from "../service.ts";
import type { Proof } from "./callers.ts";
import { createIdentity, type Identity, inboxOf, secretsOf } from "./identity.ts";
import { type Letter, openLetter, sealLetter } from "./letters.ts";
import { fromText, toText } from "./text.ts";

/** As long as a timer can run. */
const LONGEST_MS = 2 ** 31 - 1;

export interface PostOptions extends ServiceOptions {
  /** Proves to the recipient who wrote. Without it the sender is anonymous. */
  from?: Identity | undefined;
  /** How long the whole call may take. 15 s by default. */
  timeoutMs?: number | undefined;
}

/** When the call ends, by the monotonic clock. */
function endOf({ timeoutMs = DEFAULT_TIMEOUT_MS }: PostOptions): number {
  if (timeoutMs > 0) return now() + Math.min(timeoutMs, LONGEST_MS);
  throw new SignalboxError("bad_request", "timeoutMs must be a number above 0");
}

interface Visit {
  url: string | URL;
  to: Bytes;
  options: PostOptions;
  until: number;
  secret?: string;
  /** What did not happen, if the time runs out. */
  late: string;
}

/** Joins the inbox's room under an id of its own for as long as `work` takes. */
async function visit<T>(
  { url, to, options, until, secret, late }: Visit,
  work: (room: Room) => Promise<T>,
): Promise<T> {
  const { token, fetch, WebSocket } = options;
  const timeoutMs = Math.ceil(until - now());
  const room = await joinRoom(url, inboxOf(to).room, {
    token,
    fetch,
    WebSocket,
    secret,
    timeoutMs,
  });
  const failed = deferred<never>();
  let trouble: SignalboxError | undefined;
  room.onError((error) => {
    trouble = error;
  });
  room.onClose(failed.reject);
  const timer = deadline(until - now(), () => {
    const message = `${late} within the timeout. ${trouble?.message ?? ""}`.trim();
    failed.reject(new SignalboxError("timeout", message, trouble));
  });
  try {
    return await Promise.race([failed.promise, quiet(work(room))]);
  } finally {
    clearTimeout(timer);
    room.close();
  }
}

async function post(
  url: string | URL,
  address: string,
  data: unknown,
  options: PostOptions,
): Promise<void> {
  requireWebCrypto();
  const [to, until] = [fromText("address", address), endOf(options)];
  const content = { id: randomId(), data: encodeValue(data) };
  const letter = await sealLetter(to, content, options.from && secretsOf(options.from));
  const late = "The letter was not stored";
  await visit({ url, to, options, until, late }, (room) => room.send(inboxOf(to).id, letter));
}

function answerIn({ data, error }: Letter): unknown {
  if (!error) return data;
  if (error.code === "timeout") throw new SignalboxError("timeout", `${error.message}`);
  throw new SignalboxError("handler_failed", `The inbox's handler failed: ${error.message}`);
}

async function ask(
  url: string | URL,
  address: string,
  data: unknown,
  options: PostOptions,
): Promise<unknown> {
  requireWebCrypto();
  const [to, until] = [fromText("address", address), endOf(options)];
  const waits = Math.ceil(until - now());
  const content = { id: randomId(), data: encodeValue(data), waits, expires: Date.now() + waits };
  const caller = await createIdentity();
  const own = secretsOf(caller);
  const sender = options.from && secretsOf(options.from);
  const letter = await sealLetter(to, { ...content, reply: caller.address }, sender);

  const late = "No answer came";
  return visit({ url, to, options, until, late, secret: own.inboxSecret }, async (room) => {
    const answer = deferred<Letter>();
    // Anyone in the room can write to us, so all but the owner's own answer is passed over.
    room.onMessage(async (sealed) => {
      const opened = await openLetter(own, sealed);
      const ours = opened.answer && opened.id === content.id;
      if (ours && opened.challenge) {
        const proof: Proof = { proof: opened.challenge, left: until - now() };
        room.send(inboxOf(to).id, proof, { live: true });
      } else if (ours && opened.from === toText("address", to)) {
        answer.resolve(opened);
      }
    });
    room.send(inboxOf(to).id, letter).catch(answer.reject);
    return answerIn(await answer.promise);
  });
}

/** Resolves when the server has stored the letter. The owner may be offline. */
export function sendSealed(
  url: string | URL,
  address: string,
  data: unknown,
  options: PostOptions = {},
): Promise<void> {
  return quiet(post(url, address, data, options));
}

/** Resolves with what the owner's `onRequest` handler gives, if it comes online in time. */
export function request(
  url: string | URL,
  address: string,
  data: unknown,
  options: PostOptions = {},
): Promise<Data> {
  return quiet(ask(url, address, data, options));
}
