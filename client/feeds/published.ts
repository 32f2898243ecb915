import { cursorOf, type Position } from "../../protocol/feeds.ts";
import type { Stored } from "../../protocol/frames.ts";
import { checkStored } from "../log/outbox.ts";
import type { Published } from "./types.ts";

/** What has become of the entry at this place in its batch. Throws if it was refused. */
export function publishedAt(stored: Stored | undefined, index: number): Published {
  checkStored(stored, index);
  const { life, seq: first, rejected } = stored as Stored & Position;
  const seq = first + index - (rejected?.filter((each) => each.index < index).length ?? 0);
  return { seq, cursor: cursorOf(life, seq) };
}
