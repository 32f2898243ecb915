/**
 * The Worker's calls to one room's object. For minutes after a deploy that object may still run an
 * earlier version. What that version can do is asked for in its words. What it would ignore, such as a
 * token's limits, is refused with an error that clients retry.
 */
import type { Answer, Entrance, Question, Room, Ticket } from "../durable-objects/objects/room.ts";
import { type Outcome, unwrap } from "../durable-objects/shared/faults.ts";
import { ENTRANCE_HEADER } from "../durable-objects/shared/headers.ts";
import { messageIn } from "../durable-objects/shared/json.ts";
import type { Rights } from "../durable-objects/shared/rights.ts";
import { type Bytes, toBase64 } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import type { FeedName } from "../protocol/feeds.ts";
import type { Statistics } from "../protocol/statistics.ts";
import { encodeValue } from "../protocol/value.ts";

type NativeTicket = Extract<Ticket, { dialect: "native" }>;

/** What version 0.1 has in place of `ask`. */
interface Version1 {
  presence(): Promise<Bytes>;
  sendMail(from: string, to: string, data: unknown): Promise<Outcome<boolean>>;
  readMail(id: string, cursor: number): Promise<string>;
  dcpRequest(vault: string, body: Uint8Array): Promise<{ status: number; json: string }>;
  dcpResponse(id: string): Promise<{ status: number; json: string }>;
}

const upgrading = (): SignalboxError =>
  new SignalboxError("internal", "This room is still being upgraded. Try again in a moment");

/** Version 0.1 would ignore `readOnly` and `user`, and a client that names "skip" would give up on it. */
function isRestricted({ readOnly, feeds, dialect, params }: Ticket): boolean {
  if (readOnly || dialect !== "native") return !!readOnly;
  if (feeds) return true;
  return params.user !== undefined || !!params.features?.includes("skip");
}

/** Makes the call, or if the object has no such method, the other. */
async function either<Result>(
  call: () => Promise<Result>,
  instead: () => Promise<Result>,
): Promise<Result> {
  try {
    return await call();
  } catch (error) {
    if (!/does not implement/.test(`${error}`)) throw error;
    return instead();
  }
}

/** For a method that earlier versions lack. */
const latestOnly = <Result>(call: () => Promise<Outcome<Result>>): Promise<Result> =>
  either(
    async () => unwrap(await call()),
    () => Promise.reject(upgrading()),
  );

/** Version 0.2 would ignore a `feeds` claim, and knows nothing of push. */
const needsVersion3 = ({ dialect, feeds }: Question): boolean =>
  dialect === "push" || (!!feeds && (dialect === "native" || dialect === "plain"));

async function askVersion1(room: Version1, question: Question): Promise<Answer> {
  if (question.dialect === "dcp") {
    const { status, json } = await (question.request === "request"
      ? room.dcpRequest(question.input.vault, question.input.body)
      : room.dcpResponse(question.input));
    return { status, body: json };
  }
  if (question.request === "presence") return { status: 200, body: await room.presence() };
  if (question.request === "read") {
    return { status: 200, body: await room.readMail(question.input.id, question.input.cursor) };
  }
  if (question.request !== "send") throw upgrading();
  const { from, to, body, contentType, key } = question.input;
  if (contentType === undefined || key !== undefined) throw upgrading();
  unwrap(await room.sendMail(from, to, messageIn(body, contentType)));
  return { status: 201, body: JSON.stringify({ from, to }) };
}

export class RoomStub {
  /** A stub that has thrown may stay broken, so each call makes its own. */
  readonly #stub: () => DurableObjectStub<Room>;
  /** Whom the room charges for the work. */
  readonly #caller: string;
  readonly #rights: Rights;

  constructor(stub: () => DurableObjectStub<Room>, caller: string, rights: Rights = {}) {
    this.#rights = rights;
    this.#stub = stub;
    this.#caller = caller;
  }

  /** Opens a session's socket. Nothing of the client's own request goes along. */
  async connect(given: Ticket): Promise<WebSocket> {
    const [ticket, caller] = [{ ...given, ...this.#rights }, this.#caller];
    if (isRestricted(ticket)) {
      const outcome = await this.#socket({ session: "", n: 0, restricted: ticket, caller });
      if ("value" in outcome || outcome.error.code !== "session_lost") return unwrap(outcome);
      await this.#requireVersion2(ticket);
    }
    return unwrap(await this.#socket({ ticket, caller }));
  }

  /** Opens the socket on which the room answers one poll of an HTTP session. */
  async poll(entrance: { session: string; n: number }): Promise<WebSocket> {
    return unwrap(await this.#socket(entrance));
  }

  openSession(given: NativeTicket): Promise<Bytes> {
    const ticket = { ...given, ...this.#rights };
    const open = (): Promise<Bytes> => this.#stub().openSession(ticket, this.#caller);
    if (!isRestricted(ticket)) return open();
    return either(
      () => this.#stub().openRestricted(ticket, this.#caller),
      () => this.#requireVersion2(ticket).then(open),
    );
  }

  async upload(key: string, n: number, packets: Bytes[], interrupts?: boolean): Promise<Bytes> {
    return unwrap(await this.#stub().upload(key, n, packets, interrupts));
  }

  /** Has a dialect answer an HTTP request. */
  ask(given: Question): Promise<Answer> {
    const question = { ...given, ...this.#rights };
    if (needsVersion3(question)) {
      return latestOnly<Answer>(() => this.#stub().askRestricted(question, this.#caller));
    }
    return either<Answer>(
      async () => unwrap(await this.#stub().ask(question, this.#caller)),
      () => askVersion1(this.#stub() as unknown as Version1, question),
    );
  }

  async statistics(): Promise<Statistics> {
    const statistics = await this.#stub().statistics();
    return { ...statistics, feeds: statistics.feeds ?? [] };
  }

  deleteFromFeed(name: FeedName, seq: number | undefined): Promise<void> {
    return latestOnly(() => this.#stub().deleteFromFeed(name, seq));
  }

  revoke(user: string, erase: boolean): Promise<void> {
    return latestOnly(() => this.#stub().revoke(user, erase));
  }

  destroy(): Promise<void> {
    return this.#stub().destroy();
  }

  /** Renewing the session of nobody changes nothing, and version 0.1 cannot do it. */
  async #requireVersion2({ feeds, dialect }: Ticket): Promise<void> {
    if (feeds && dialect === "native") throw upgrading();
    const input = { params: { id: "", client: "" } };
    await this.ask({ dialect: "native", request: "renew", input });
  }

  async #socket(entrance: Entrance): Promise<Outcome<WebSocket>> {
    const headers = { Upgrade: "websocket", [ENTRANCE_HEADER]: toBase64(encodeValue(entrance)) };
    const response = await this.#stub().fetch("https://room/", { headers });
    return response.webSocket ? { value: response.webSocket } : response.json<Outcome<never>>();
  }
}
