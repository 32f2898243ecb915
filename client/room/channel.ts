import { toUtf8 } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { Listeners, quiet, type Subscribe, type Unsubscribe } from "../events.ts";
import { attach } from "../host.ts";
import { checkStored, type Outcome } from "../log/outbox.ts";
import { sendAfterClose } from "../tx.ts";
import type { RoomClient } from "./client.ts";
import { routeOf } from "./mail.ts";
import type { Channel, Endpoint } from "./types.ts";

/**
 * The part that a room and a channel share: all of the member's mail, or that of one route. Its
 * listeners end with it.
 */
export function openEndpoint(
  client: RoomClient,
  peer?: string,
  label = "",
): Endpoint & { closed: boolean } {
  const { mail, outbox } = client;
  const route = peer ? routeOf(peer, label) : "";
  const closes = new Listeners<[SignalboxError?]>(client.report);
  const subscriptions = new Set<Unsubscribe>();
  const scoped =
    <Args extends unknown[]>(subscribe: Subscribe<Args>): Subscribe<Args> =>
    (listener) => {
      const remove = endpoint.closed ? () => {} : subscribe(listener);
      subscriptions.add(remove);
      return () => void (subscriptions.delete(remove) && remove());
    };
  const unstored = (): Outcome[] =>
    outbox
      .pending(peer)
      .flatMap(({ outcomes }) => (peer ? (outcomes.get(label) ?? []) : [...outcomes.values()]));

  function end(reason?: SignalboxError): void {
    if (endpoint.closed) return;
    endpoint.closed = true;
    for (const remove of subscriptions) remove();
    closes.emit(reason);
  }

  const endpoint: Endpoint & { closed: boolean } = {
    closed: !!client.closed,
    onMessage: scoped((listener) => mail.listen(route, listener)),
    onGap: scoped(mail.onGap),
    // A closed room still reports the sends that it refuses.
    onError: peer ? scoped(client.onError) : client.onError,
    onUp: scoped(client.ups.add),
    onDown: scoped(client.downs.add),
    onClose: closes.add,
    get isConnected() {
      return !!client.isUp && !endpoint.closed;
    },
    get bufferedAmount() {
      return unstored().reduce((sum, { size }) => sum + size, 0);
    },
    get deliveredUpTo() {
      return mail.deliveredUpTo();
    },
    flush: () =>
      quiet(
        Promise.all(unstored().map(({ promise }) => promise)).then((all) => {
          for (const stored of all) checkStored(stored);
        }),
      ),
    close: () => (peer ? end() : client.close()),
  };
  subscriptions.add(client.closes.add(end));
  return endpoint;
}

export function openChannel(client: RoomClient, peerId: string, name?: string): Channel {
  const peer = checkName(peerId, "peer's id");
  const text = name ? checkName(name, "label", 255) : "";
  const label = { text, bytes: toUtf8(text) };
  const endpoint = openEndpoint(client, peer, text);
  const send: Channel["send"] = (data, options) => {
    if (endpoint.closed) throw sendAfterClose();
    return client.send(peer, data, label, options?.live);
  };
  return attach(Object.assign(endpoint, { send }), "client", client);
}
