/** Batches for mailboxes and feeds. A refusal leaves the session open, so that all else keeps flowing. */
import { SignalboxError } from "../../../protocol/errors.ts";
import { checkFeedName } from "../../../protocol/feeds.ts";
import type { ClientFrame, ServerFrame } from "../../../protocol/frames.ts";
import { checkName } from "../../../protocol/names.ts";
import { checkBatch } from "../../rules/batches.ts";
import type { Sender } from "../../rules/log.ts";
import { checkWritable, refusalOf } from "../../shared/faults.ts";
import type { MemberRoom } from "../dialect.ts";

export function store(
  room: MemberRoom,
  sender: Sender & { client: string },
  terms: { readOnly?: boolean | undefined },
  frame: Extract<ClientFrame, { type: "send" | "publish" }>,
): ServerFrame {
  const { n, prev } = frame;
  const receipt = { client: sender.client, n, prev };
  try {
    checkWritable(terms);
    const batch = checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES);
    if (frame.type === "publish") {
      const place = room.feeds.publish(sender, checkFeedName(frame.feed), batch, receipt);
      const { feed } = frame;
      return place ? { type: "published", feed, n, ...place } : { type: "early", feed, n };
    }
    const { to } = frame;
    if (checkName(to, "recipient") !== to) {
      throw new SignalboxError("bad_name", "The recipient must be in NFC");
    }
    return { type: room.delivery.send(sender, to, batch, receipt) ? "stored" : "early", to, n };
  } catch (error) {
    const refusal = { n, ...refusalOf(error, "native") };
    return frame.type === "send"
      ? { type: "refused", to: frame.to, ...refusal }
      : { type: "unpublished", feed: frame.feed, ...refusal };
  }
}
