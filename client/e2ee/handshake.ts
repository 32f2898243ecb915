/** One handshake with one run of the peer, and the two HPKE contexts that it gives. */
import type { RecipientContext, SenderContext } from "@hpke/core";
import { type Bytes, concat, sha256, toHex } from "../../protocol/bytes.ts";
import { type Frame, type FrameType, failure, headerOf, isSame } from "./frames.ts";
import type { Mode } from "./modes.ts";
import { exportPublic, getSuite, importPublic, KEY_BYTES, labelled } from "./suite.ts";

const NOTHING: Bytes = /* @__PURE__ */ new Uint8Array();

interface Direction {
  info: Bytes;
  enc: Bytes;
}

/** Its top bit says that there is a context. */
const modeByte = ({ id, context }: Mode): number => (context ? id | 0x80 : id);

const commitmentTo = ({ info, enc }: Direction): Promise<Bytes> =>
  sha256(labelled("commit", info, enc));

export class Handshake {
  /** The peer's run. */
  readonly peer: Bytes;
  /** The peer's next step. Once it is "data", the peer has confirmed. */
  awaits: "key" | "commit" | "reveal" | "confirm" | "data" = "key";
  /** We have sent our confirm. */
  confirmed = false;
  readonly #mode: Mode;
  readonly #run: Bytes;
  /** Made for this handshake, and dropped with its last use. */
  #pair: CryptoKeyPair | undefined;
  #commitment = NOTHING;
  readonly #out: Direction = { info: NOTHING, enc: NOTHING };
  readonly #in: Direction = { info: NOTHING, enc: NOTHING };
  #sender: SenderContext | undefined;
  #recipient: RecipientContext | undefined;

  constructor(mode: Mode, run: Bytes, peer: Bytes) {
    this.#mode = mode;
    this.#run = run;
    this.peer = peer;
  }

  /** Gives our key frame. */
  async begin(): Promise<Bytes> {
    const { kem } = await getSuite();
    this.#pair = await kem.generateKeyPair();
    return this.plain(
      "key",
      Uint8Array.of(modeByte(this.#mode), ...(await exportPublic(this.#pair))),
    );
  }

  /** Takes the peer's key, commit or reveal, and gives the frame that answers it, if one does. */
  async step({ type, body }: Frame): Promise<Bytes | undefined> {
    if (type !== this.awaits) throw failure("tampered");
    if (type === "key") return this.#takeKey(body);
    if (type === "commit") {
      this.#commitment = body;
      this.awaits = "reveal";
      return this.plain("reveal", this.#out.enc);
    }
    await this.#takeReveal(body);
    return undefined;
  }

  async digits(): Promise<string> {
    const directions = [this.#out, this.#in];
    if (toHex(this.#run) > toHex(this.peer)) directions.reverse();
    const hash = await sha256(
      labelled("digits", ...directions.flatMap(({ info, enc }) => [info, enc])),
    );
    return `${Number.parseInt(toHex(hash.subarray(0, 6)), 16) % 1e6}`.padStart(6, "0");
  }

  plain(type: FrameType, body: Bytes): Bytes {
    return concat([headerOf(type, this.#run, this.peer), body]);
  }

  /** Frames must be sent in the order in which they were sealed. */
  async seal(type: FrameType, plaintext = NOTHING): Promise<Bytes> {
    const header = headerOf(type, this.#run, this.peer);
    const sealed = await (this.#sender as SenderContext).seal(plaintext, header);
    return concat([header, new Uint8Array(sealed)]);
  }

  async open({ type, header, body }: Frame): Promise<Bytes> {
    const first = type === "confirm";
    if (!this.#recipient || first !== (this.awaits === "confirm")) throw failure("tampered");
    const plaintext = await this.#recipient.open(body, header).catch(() => {
      throw failure(first && !this.#mode.verify ? "wrong_key" : "tampered");
    });
    this.awaits = "data";
    return new Uint8Array(plaintext);
  }

  async #takeKey(body: Bytes): Promise<Bytes> {
    const { psk, auth, context = NOTHING } = this.#mode;
    const id = modeByte(this.#mode);
    const [ourKey, theirKey] = [await exportPublic(this.#pair as CryptoKeyPair), body.slice(1)];
    if (theirKey.length !== KEY_BYTES || isSame(theirKey, ourKey)) throw failure("tampered");
    if (body[0] !== id) throw failure("wrong_key");

    const ours = concat([this.#run, ourKey, auth?.ours ?? NOTHING]);
    const theirs = concat([this.peer, theirKey, auth?.theirs ?? NOTHING]);
    this.#out.info = labelled("channel", Uint8Array.of(id), ours, theirs, context);
    this.#in.info = labelled("channel", Uint8Array.of(id), theirs, ours, context);
    const suite = await getSuite();
    this.#sender = await suite.createSenderContext({
      recipientPublicKey: await importPublic(theirKey),
      info: this.#out.info,
      ...(psk && { psk }),
      ...(auth && { senderKey: auth.pair }),
    });
    this.#out.enc = new Uint8Array(this.#sender.enc);
    this.awaits = "commit";
    return this.plain("commit", await commitmentTo(this.#out));
  }

  async #takeReveal(enc: Bytes): Promise<void> {
    const { psk, auth, context } = this.#mode;
    this.#in.enc = enc;
    if (!isSame(await commitmentTo(this.#in), this.#commitment)) {
      // The commitment covers both addresses and the context, so this is also where a wrong one shows.
      throw failure(auth || context ? "wrong_key" : "tampered");
    }
    const suite = await getSuite();
    this.#recipient = await suite.createRecipientContext({
      recipientKey: this.#pair as CryptoKeyPair,
      enc,
      info: this.#in.info,
      ...(psk && { psk }),
      ...(auth && { senderPublicKey: await importPublic(auth.theirs) }),
    });
    this.#pair = undefined;
    this.awaits = "confirm";
  }
}
