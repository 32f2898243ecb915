import { BatchWriter, decodeMessage, messageAt, NO_LABEL } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { deriveId, isDerivedId } from "../../protocol/names.ts";
import { Listeners, quiet, reported } from "../events.ts";
import { type Entry, type EntryInfo, type Feed, internalsOfFeed } from "../feeds/types.ts";
import { requireWebCrypto } from "../host.ts";
import type { Data } from "../room/types.ts";
import { EntryCipher, type Opened } from "./entries.ts";
import { hasOriginal, Replays } from "./replays.ts";
import { fromText } from "./text.ts";

const PAGE = 50;

/** WebCrypto may finish in any order. This hands on its results in the order of asking. */
function makeQueue(): <Value, Result>(
  value: Value,
  then: (value: Awaited<Value>) => Result,
) => Promise<Result> {
  let last: Promise<unknown> = Promise.resolve();
  return (value, then) => {
    const result = last.then(() => value).then((ready) => then(ready as Awaited<typeof value>));
    last = result.catch(() => {});
    return result;
  };
}

async function open<Item>(feed: Feed, options: { key: string }): Promise<Feed<Item>> {
  requireWebCrypto();
  const internals = internalsOfFeed(feed);
  if (!internals)
    throw new SignalboxError("bad_request", "secureFeed takes the feed that openFeed gives");
  const { report, client, isOpen } = internals;
  const { id, secret = "", user } = client.identity;
  // Who the server will say that our entries are from, which must be known before it has said so.
  const sender = { from: id?.normalize() ?? (await deriveId(secret)), user: user?.normalize() };
  const cipher = await EntryCipher.create(fromText("key", options?.key), internals);
  const replays = new Replays(
    // Where anyone may take a name, a later entry of the writer may be forged, so only the original is proof.
    (entry) =>
      isDerivedId(entry.from) ||
      !!client.connection.options?.token ||
      hasOriginal(feed, entry).catch(() => true),
  );
  const [outgoing, incoming] = [makeQueue(), makeQueue()];
  let closed = false;

  async function accept(opened: Opened | undefined, info: Entry): Promise<Entry<Item> | undefined> {
    let cause = "was changed, is from elsewhere, or was not sealed with this key";
    try {
      const copy = opened && (await replays.findCopy(opened, info));
      if (opened && copy !== info.seq) {
        if (copy)
          report(new SignalboxError("tampered", `Entry ${copy} was a replay of ${info.seq}`));
        const { kind, data, end } = messageAt(opened.plaintext, 0);
        return { ...info, data: decodeMessage(kind, opened.plaintext.subarray(data, end)) as Item };
      }
      if (opened) cause = "is a replay";
    } catch {
      cause = "is unreadable";
    }
    report(new SignalboxError("tampered", `Skipped entry ${info.seq}, which ${cause}`));
    return undefined;
  }

  const history: Feed<Item>["history"] = async ({ before, limit = PAGE } = {}) => {
    let entries: Entry<Item>[] = [];
    let more = true;
    // It reads on past what is skipped, since an empty page would give no cursor to go on from.
    for (let cursor = before; more && entries.length < limit; ) {
      const page = await feed.history({
        before: cursor,
        limit: cursor === before ? limit : Math.max(limit, PAGE),
      });
      const opened = await Promise.all(page.entries.map((entry) => cipher.open(entry.data, entry)));
      const sound: Entry<Item>[] = [];
      for (const [index, entry] of page.entries.entries())
        sound.push(...[(await accept(opened[index], entry)) ?? []].flat());
      entries = [...sound, ...entries];
      cursor = page.entries[0]?.cursor;
      more = page.more && cursor !== undefined;
    }
    return { entries: entries.slice(-limit), more: more || entries.length > limit };
  };

  return {
    publish(data) {
      const writer = new BatchWriter();
      try {
        writer.add(data, NO_LABEL, Infinity);
      } catch (error) {
        return reported(Promise.reject(error), report);
      }
      const sealed = cipher.seal(writer.bytes(), sender);
      // In a list, so that the queue does not wait for the server.
      return quiet(
        outgoing(sealed, (bytes) => [feed.publish(bytes)] as const).then(([stored]) => stored),
      );
    },

    subscribe(listener, options) {
      const listeners = new Listeners<[Item, EntryInfo]>(report);
      const remove = listeners.add(listener);
      // It keeps its place among the entries that are being opened.
      const onCaughtUp = (state: { more: boolean }): unknown =>
        incoming(state, () => listeners.size && options?.onCaughtUp?.(state));
      const stop = feed.subscribe(
        (sealed, info) => {
          incoming(cipher.open(sealed, info), async (opened) => {
            const isHeard = (): boolean => listeners.size > 0 && !closed && isOpen();
            const entry = isHeard() && (await accept(opened, { ...info, data: sealed }));
            if (entry && isHeard()) listeners.emit(entry.data, info);
          });
        },
        { ...options, onCaughtUp },
      );
      return () => {
        remove();
        stop();
      };
    },

    // A limit that is no count is left to the feed to refuse.
    history: (options) =>
      quiet((options?.limit ?? 1) >= 1 ? history(options) : feed.history(options)),
    // A gap keeps its place among the entries that are being opened.
    onGap: (listener) =>
      feed.onGap((gap) => incoming(gap, () => [listener(gap)]).then(([result]) => result)),
    onError: feed.onError,
    close() {
      closed = true;
      outgoing(undefined, feed.close);
    },
  };
}

/** The same feed, whose entries only holders of the key can read or write. */
export function secureFeed<Item = Data>(
  feed: Feed<Item>,
  options: { key: string },
): Promise<Feed<Item>> {
  return quiet(open(feed, options));
}
