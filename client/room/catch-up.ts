/** The part that finds out when the mail that was waiting has come. One question is out at a time. */
import { type Deferred, deferred } from "../events.ts";
import type { RoomClient } from "./client.ts";

/** Gives a function that resolves when all the mail that waits for us then has come. */
export function addCatchUp(client: RoomClient): () => Promise<void> {
  /** Those whom the question that is out will answer, and those who came after it. */
  let [asked, next]: (Deferred | undefined)[] = [];
  let tag = 0;

  function wait(): Promise<void> {
    next ??= deferred();
    client.schedule();
    return next.promise;
  }

  client.parts.push({
    *take() {
      if (asked || !next) return;
      [asked, next] = [next, undefined];
      yield { type: "sync", tag: ++tag };
    },
    receive(frame) {
      if (frame.type === "synced" && frame.tag === tag) asked = void asked?.resolve();
    },
    rewind() {
      if (asked) wait().then(asked.resolve);
      asked = undefined;
    },
  });
  return wait;
}
