import type { Bytes } from "../protocol/bytes.ts";
import { coded } from "../protocol/errors.ts";
import { decodeValue } from "../protocol/value.ts";
import type { Unsubscribe } from "./events.ts";
import type { Data } from "./room/types.ts";
import { readSlot, SlotConnector, slotsOf } from "./slots.ts";
import { watchSlot } from "./watch.ts";

/** A `ReadWriteInterface` over two handshake slots, which can also be watched. */
export class HandshakeserverConnector extends SlotConnector {
  /**
   * Calls `listener` with the peer's present value, if it has one, and then with each change: null
   * when it is deleted. Where no socket can be had, this reads the slot every few seconds instead.
   */
  watch(listener: (data: Data) => unknown): Unsubscribe {
    const slots = slotsOf(this);
    const { readUrl: url, options, onError } = slots;
    let shown: string | undefined;

    async function value(body: Bytes | undefined): Promise<void> {
      if (shown === body?.join()) return;
      shown = body?.join();
      try {
        await listener(body ? decodeValue(body) : null);
      } catch (cause) {
        onError(coded(cause, "handler_failed", "A handler threw"));
      }
    }

    return watchSlot({ url, options, read: () => readSlot(slots), value, refused: onError });
  }
}
