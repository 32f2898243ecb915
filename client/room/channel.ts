import { toUtf8 } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { Listeners, quiet, type Subscribe, type Unsubscribe } from "../events.ts";
import { sendAfterClose } from "../tx.ts";
import { routeOf } from "./inbox.ts";
import type { Member } from "./member.ts";
import type { Channel, Endpoint } from "./types.ts";

/**
 * The part that a room and a channel share: all of the member's mail, or that of one route. Its
 * listeners end with it.
 */
export function openEndpoint(
  member: Member,
  route = "",
  peer?: string,
): Endpoint & { closed: boolean } {
  const { inbox, outbox } = member;
  const closes = new Listeners<[SignalboxError?]>(member.report);
  const subscriptions = new Set<Unsubscribe>();
  const scoped =
    <Args extends unknown[]>(subscribe: Subscribe<Args>): Subscribe<Args> =>
    (listener) => {
      const remove = endpoint.closed ? () => {} : subscribe(listener);
      subscriptions.add(remove);
      return () => void (subscriptions.delete(remove) && remove());
    };

  function end(reason?: SignalboxError): void {
    if (endpoint.closed) return;
    endpoint.closed = true;
    for (const remove of subscriptions) remove();
    closes.emit(reason);
  }

  const endpoint: Endpoint & { closed: boolean } = {
    closed: member.closed,
    onMessage: scoped((listener) => inbox.listen(route, listener)),
    onGap: scoped(inbox.onGap),
    // A closed room still reports the sends that it refuses.
    onError: peer ? scoped(member.onError) : member.onError,
    onUp: scoped(member.ups.add),
    onDown: scoped(member.downs.add),
    onClose: closes.add,
    get isConnected() {
      return member.connection.up && !endpoint.closed;
    },
    get bufferedAmount() {
      return outbox.pending(peer).reduce((sum, { writer }) => sum + writer.size, 0);
    },
    get deliveredUpTo() {
      return inbox.deliveredUpTo;
    },
    flush: () =>
      quiet(Promise.all(outbox.outcomes(peer).map(({ promise }) => promise)).then(() => {})),
    close: () => (peer ? end() : member.close()),
  };
  subscriptions.add(member.closes.add(end));
  return endpoint;
}

export function openChannel(member: Member, peerId: string, name?: string): Channel {
  const peer = checkName(peerId, "peer's id");
  const text = name ? checkName(name, "label", 255) : "";
  const label = { text, bytes: toUtf8(text) };
  const endpoint = openEndpoint(member, routeOf(peer, text), peer);
  const send: Channel["send"] = (data, options) => {
    if (endpoint.closed) throw sendAfterClose();
    return member.send(peer, data, label, options?.live);
  };
  return Object.assign(endpoint, { send });
}
