/** Asks the owner's `beforeMessage` about messages. Only its `true` admits one. */
import { walkBatch } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import type { Rejection } from "../../protocol/frames.ts";
import { dataOf } from "../log/messages.ts";
import { awaited, type Job, type Meter } from "../log/meter.ts";
import { type Message, type Owner, reportHook, TIMED_OUT, within } from "./owner.ts";

const TIMEOUT_MS = 5000;
/** The hook is called in order, and awaits for this many messages side by side. */
const AT_ONCE = 256;
/** The hook's texts go back to the sender and into a row, so each has a bound, and so have all of a batch. */
const MAX_TEXT_LENGTH = 1000;
const MAX_TOTAL_LENGTH = 400_000;

const REFUSED = "The server's beforeMessage refused this message";
const FAILED = "The server's beforeMessage failed, so this message was not taken";
const LATE = "The server's beforeMessage took too long, so this message was not taken";

/** What the messages of one batch have in common. */
export type Heading = Omit<Message, "room" | "space" | "data">;

const labelDecoder = new TextDecoder();

function failed(thrown: unknown): string {
  reportHook("beforeMessage", thrown);
  return FAILED;
}

export class BeforeMessage {
  readonly #owner: Owner;
  readonly #meter: Meter;
  readonly #timeoutMs: number;

  constructor(owner: Owner, meter: Meter, timeScale: number) {
    this.#owner = owner;
    this.#meter = meter;
    this.#timeoutMs = TIMEOUT_MS * timeScale;
  }

  get isSet(): boolean {
    return !!this.#owner.hooks.beforeMessage;
  }

  /** Gives the messages of a batch that are refused, in order, with those that were `rejected` already. */
  *ask(heading: Heading, batch: Bytes, rejected: Rejection[] = []): Job<Rejection[]> {
    const known = new Map(rejected.map((each) => [each.index, each]));
    const places: [kind: number, label: number, data: number, end: number][] = [];
    walkBatch(batch, (...place) => places.push(place));
    let total = 0;
    for (let first = 0; first < places.length; first += AT_ONCE) {
      const answers = places
        .slice(first, first + AT_ONCE)
        .map(([kind, label, data, end], offset) => {
          const index = first + offset;
          if (known.has(index)) return true;
          const body = batch.subarray(data, end);
          // An entry's label is that of its feed, whatever its header says.
          const isLabelled = label < data && heading.kind !== "entry";
          const named = isLabelled
            ? labelDecoder.decode(batch.subarray(label, data))
            : heading.label;
          let value: unknown;
          try {
            value = dataOf({ kind, body });
          } catch (error) {
            const { code, message } = error as SignalboxError;
            return known.set(index, { index, code, message }) && true;
          }
          if (typeof value === "object") this.#meter.parsed(body);
          return this.#call(heading, named, value);
        });
      this.#meter.items(answers.length);
      for (const [offset, verdict] of (yield* this.#settle(answers)).entries()) {
        if (verdict === true) continue;
        const text = textOf(verdict);
        total += text.length;
        const message = total > MAX_TOTAL_LENGTH ? REFUSED : text;
        known.set(first + offset, { index: first + offset, code: "rejected", message });
      }
      if (first + AT_ONCE < places.length) yield;
    }
    return [...known.values()].sort((a, b) => a.index - b.index);
  }

  /** The same for one message that is parsed already. Gives the text of a refusal. */
  *askOne(heading: Heading, data: unknown): Job<string | undefined> {
    const [verdict] = yield* this.#settle([this.#call(heading, heading.label, data)]);
    return verdict === true ? undefined : textOf(verdict);
  }

  #call(
    { kind, to, owner, from, user, sub }: Heading,
    label: string | undefined,
    data: unknown,
  ): unknown {
    const { room, space, hooks } = this.#owner;
    try {
      return hooks.beforeMessage?.({ room, space, kind, to, label, owner, from, user, sub, data });
    } catch (thrown) {
      return failed(thrown);
    }
  }

  *#settle(answers: unknown[]): Job<unknown[]> {
    if (!answers.some((answer) => typeof answer === "object")) return answers;
    const verdicts: unknown[] = answers.map(() => LATE);
    const settled = answers.map((answer, index) =>
      Promise.resolve(answer).then(
        (verdict) => {
          verdicts[index] = verdict;
        },
        (thrown) => {
          verdicts[index] = failed(thrown);
        },
      ),
    );
    if ((yield* awaited(within(this.#timeoutMs, Promise.all(settled)))) === TIMED_OUT)
      console.error({ event: "fault", where: "beforeMessage", code: "timeout" });
    return verdicts;
  }
}

const textOf = (verdict: unknown): string =>
  typeof verdict === "string" && verdict ? verdict.slice(0, MAX_TEXT_LENGTH) : REFUSED;
