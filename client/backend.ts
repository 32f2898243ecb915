/** Mail and entries from a program that keeps no connection: one request each, which is safe to repeat. */
import { BatchWriter, NO_LABEL } from "../protocol/batch.ts";
import { randomId } from "../protocol/bytes.ts";
import { isPlatformRefusal, type SignalboxError } from "../protocol/errors.ts";
import { checkFeedName, type FeedName } from "../protocol/feeds.ts";
import { checkName, roomPath } from "../protocol/names.ts";
import { backoffMs } from "./connection/backoff.ts";
import { deadline, quiet } from "./events.ts";
import type { Published } from "./feeds/types.ts";
import { now, requireRandom } from "./host.ts";
import { baseUrl, DEFAULT_TIMEOUT_MS, requestValue, type ServiceOptions } from "./service.ts";

export interface SendMailOptions extends Omit<ServiceOptions, "WebSocket"> {
  /** The name that it comes from. Anonymous by default. */
  id?: string | undefined;
  /** Calls with one key store one message. Without it, only this call's own retries are known. */
  idempotencyKey?: string | undefined;
  /** For how long it is tried again. 15 s by default. */
  timeoutMs?: number | undefined;
}

export interface PublishOptions extends SendMailOptions, FeedName {}

/** How long after its call has ended a request may still be on its way. */
const LATE_SECONDS = 120;

/** A header holds only ASCII, and loses the spaces at its ends. */
const asHeader = (key: string): string => key.replace(/[^ -~]|%|^ | $/gu, encodeURIComponent);

async function post<Answer extends object>(
  url: string | URL,
  room: string,
  route: "mail" | "feed",
  destination: () => Record<string, string | undefined>,
  data: unknown,
  options: SendMailOptions,
): Promise<Answer> {
  requireRandom();
  const { id, idempotencyKey, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const given = { ...destination(), id: id === undefined ? id : checkName(id, "id") };
  const query = new URLSearchParams(
    Object.entries(given).filter(([, value]) => value) as string[][],
  );
  const target = `${baseUrl(url)}${roomPath(room)}/${route}/batch?${query}`;
  // A key for this call's own retries need not be remembered for long.
  const seconds = Math.ceil(Math.min(timeoutMs / 1000, 1e9)) + LATE_SECONDS;
  const headers: Record<string, string> =
    idempotencyKey === undefined
      ? { "Idempotency-Key": randomId(), "Signalbox-Key-Seconds": `${seconds}` }
      : { "Idempotency-Key": asHeader(checkName(idempotencyKey, "idempotencyKey")) };
  const writer = new BatchWriter();
  writer.add(data, NO_LABEL, Infinity);
  // A lost answer must leave time to ask again.
  const init = {
    method: "POST",
    headers,
    body: writer.bytes(),
    waitMs: Math.min(timeoutMs, 30_000) / 3,
  };
  const end = now() + timeoutMs;
  for (let failures = 0; ; failures++) {
    try {
      return await requestValue<Answer>(target, options, init);
    } catch (thrown) {
      const error = thrown as SignalboxError;
      const ms = backoffMs(failures, error);
      const passing =
        /network|internal|rate_limited/.test(error.code) || isPlatformRefusal(error.code);
      if (!passing || now() + ms > end) throw error;
      await new Promise<void>((resolve) => deadline(ms, resolve));
    }
  }
}

/** Resolves when the message is committed. */
export function sendMail(
  url: string | URL,
  room: string,
  to: string,
  data: unknown,
  options: SendMailOptions = {},
): Promise<void> {
  const destination = () => ({ to: checkName(to, "recipient") });
  return quiet(post(url, room, "mail", destination, data, options).then(() => {}));
}

/** Resolves when the entry is committed. `label` and `user` name the feed. */
export function publish(
  url: string | URL,
  room: string,
  data: unknown,
  options: PublishOptions = {},
): Promise<Published> {
  return quiet(post(url, room, "feed", () => ({ ...checkFeedName(options) }), data, options));
}
