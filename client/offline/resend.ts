/** Sends what an earlier page left unstored, as that page: under its id and its numbers, but with our token. */
import { BatchWriter, walkBatch } from "../../protocol/batch.ts";
import { fromUtf8 } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  MAX_ITEMS,
  PACKET_BYTES,
  type ServerFrame,
} from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import { backoffMs } from "../connection/backoff.ts";
import { now } from "../host.ts";
import {
  type Batch,
  createOutbox,
  keyOf,
  newOutcome,
  type Outbox,
  type Producer,
} from "../log/outbox.ts";
import type { RoomClient } from "../room/client.ts";
import { fromBody, isPassing, outdated, requestValue } from "../service.ts";
import { Keeper, type KeeperPlan } from "./keeper.ts";
import type { KeptBatch } from "./store.ts";

/** Above any number that the earlier page gave, for the batches that it never numbered. */
const numberAfter = (kept: KeptBatch[], time: number): number =>
  kept.reduce((most, { n = 0 }) => Math.max(most, n), time * 1000);

function batchOf({ bytes, n }: KeptBatch): Batch {
  const batch: Batch = { writer: new BatchWriter(), outcomes: new Map(), n };
  let start = 0;
  walkBatch(bytes, (_kind, label, data, end) => {
    const text = fromUtf8(bytes.subarray(label, data));
    const outcome = batch.outcomes.get(text) ?? newOutcome();
    outcome.size += end - start;
    batch.outcomes.set(text, outcome);
    batch.writer.addEncoded(bytes.subarray(start, end));
    start = end;
  });
  // Nobody holds a promise for one of its messages, so a refusal of one need not be that of all.
  batch.apart = batch.outcomes.size === 1;
  return batch;
}

export class Resender {
  readonly outbox: Outbox;
  /** It never rejects. */
  readonly finished: Promise<void>;
  readonly #identity: RoomClient["identity"];
  readonly #client: RoomClient;
  readonly #keeper: Keeper;
  readonly #kept = new Map<Batch, KeptBatch>();
  readonly #mayGo: (producer: Producer) => boolean;

  /** `kept` are all of one page. `mayGo` holds back a recipient to whom a still earlier page has written. */
  constructor(
    client: RoomClient,
    kept: KeptBatch[],
    plan: Pick<KeeperPlan, "store" | "scope" | "failed">,
    mayGo: (producer: Producer) => boolean,
    admitted: Promise<void>,
  ) {
    const { report, timeAt } = client;
    // It keeps its numbers when a mailbox is full, since a request that seemed to fail may still arrive.
    const outbox = createOutbox({ maxBytes: Infinity, report, schedule() {}, timeAt });
    this.outbox = outbox;
    const { identity, openedAt } = kept[0] as KeptBatch;
    this.#identity = identity;
    this.#client = client;
    this.#mayGo = mayGo;
    this.#keeper = new Keeper({ ...plan, identity, openedAt, outbox, timeAt, written() {} });
    outbox.mayGo = (batch, producer) => mayGo(producer) && this.#keeper.mayGo(batch);
    for (const each of kept) {
      const producer = outbox.producers.get(keyOf(each.to)) ?? {
        to: each.to,
        queue: [],
        sent: 0,
        unanswered: 0,
      };
      const batch = batchOf(each);
      outbox.producers.set(keyOf(each.to), producer);
      producer.queue.push(batch);
      this.#keeper.adopt(batch, each);
      this.#kept.set(batch, each);
    }
    this.finished = admitted
      .then(() => this.#run())
      .catch((error) => {
        if (!client.closed) client.report(error);
        this.#keeper.abandon();
        this.#stop(error);
      });
  }

  /** Gives up what is left. The store has been cleared, but what was being written then is there again. */
  discard(error: SignalboxError): void {
    this.#stop(error);
    this.#keeper.save();
  }

  #stop(error: SignalboxError): void {
    for (const { outcomes } of this.outbox.pending())
      for (const { reject } of outcomes.values()) reject(error);
    this.outbox.producers.clear();
  }

  async #run(): Promise<void> {
    const { outbox } = this;
    const time = this.#client.timeAt(now());
    outbox.lastNumber = numberAfter([...this.#kept.values()], time);
    for (const [batch, { sentAt }] of this.#kept) batch.sentAt = sentAt && now() - (time - sentAt);
    for (let failures = 0; outbox.producers.size && !this.#client.closed; ) {
      let error: SignalboxError | undefined;
      const before = outbox.pending().length;
      for (const producer of outbox.producers.values()) {
        producer.sent = producer.unanswered = 0;
        if (this.#mayGo(producer))
          for (const batch of producer.queue) batch.n ??= ++outbox.lastNumber;
      }
      await this.#keeper.save();
      await this.#exchange().catch((thrown: SignalboxError) => {
        if (!isPassing(thrown)) throw thrown.code === "not_found" ? outdated() : thrown;
        error = thrown;
      });
      await this.#keeper.save();
      this.#client.schedule();
      if (outbox.pending().length < before) failures = 0;
      else {
        await new Promise((resolve) => setTimeout(resolve, backoffMs(failures++, error)));
        // Nobody tells a request of space in a mailbox, so it is tried again now and then.
        outbox.rewind();
      }
    }
  }

  /** Sends one packet, and takes its answers. */
  async #exchange(): Promise<void> {
    const { url, service, report } = this.#client;
    const frames: ClientFrame[] = [];
    let size = 0;
    for (const frame of this.outbox.take()) {
      size += "batch" in frame ? frame.batch.length + 1000 : 0;
      if (frames.push(frame) === MAX_ITEMS || size >= PACKET_BYTES) break;
    }
    if (!frames.length) return;
    const body = encodeValue({ hello: encodeValue(this.#identity), packet: encodeValue(frames) });
    const answers = await requestValue<ServerFrame[]>(`${url}/resend`, service.options, {
      method: "POST",
      body,
    });
    for (const answer of answers) {
      this.outbox.receive(answer);
      // No feed of this page is waiting to be told.
      const refusals =
        answer.type === "unpublished" ? [answer] : answer.type === "published" && answer.rejected;
      for (const refusal of refusals || []) report(fromBody(refusal));
    }
  }
}
