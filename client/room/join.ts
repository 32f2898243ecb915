/** The whole client: a room with presence, the HTTP fallback, a page's events and token renewal plugged in. */
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { quiet } from "../events.ts";
import { attach, attached } from "../host.ts";
import { holdBackByLabel } from "../log/labels.ts";
import { PLAIN } from "../log/outbox.ts";
import { openChannel, openEndpoint } from "./channel.ts";
import { createClient, type RoomClient } from "./client.ts";
import { sendEarly } from "./early.ts";
import { addFallback } from "./fallback.ts";
import { limitJoin, untilJoined } from "./first-join.ts";
import type { RoomInternals } from "./internals.ts";
import { followPage } from "./page.ts";
import { addPresence } from "./presence.ts";
import { addRenewal } from "./renewal.ts";
import { joinSide, type MailboxOptions } from "./sides.ts";
import { dialInTurn } from "./turns.ts";
import type { Channel, Data, Endpoint, Given, JoinOptions, Room } from "./types.ts";

function start(url: string | URL, given: string, options: JoinOptions): [RoomClient, Room] {
  const client = createClient(url, given, options);
  const name = given.normalize();
  const internals: RoomInternals = { name, client };
  const { peers, ...presence } = addPresence(client, options.meta);
  const choice = addFallback(client, name);
  const setToken = addRenewal(client);
  holdBackByLabel(client.outbox);
  if (options.outbox) {
    const plugIn = attached<(client: RoomClient, options: JoinOptions) => void>(
      options.outbox,
      "outbox",
    );
    if (!plugIn) throw new SignalboxError("bad_request", "outbox must come from storedOutbox()");
    plugIn(client, options);
  }
  followPage(client);
  dialInTurn(client, options);

  const own: Omit<Room, keyof Endpoint> = {
    ...presence,
    get id() {
      return client.welcome?.id ?? client.identity.id?.normalize() ?? "";
    },
    user: options.user?.normalize(),
    get peers() {
      return peers();
    },
    get transport() {
      return choice.kind;
    },
    send(to, data, options) {
      try {
        return client.send(checkName(to, "recipient"), data, PLAIN, options?.live);
      } catch (error) {
        client.report(error as SignalboxError);
        return quiet(Promise.reject(error));
      }
    },
    broadcast: (data) => void client.send(undefined, data, PLAIN),
    setToken: (token) => quiet(setToken(token)),
    channel: (peerId, label) => openChannel(client, peerId, label),
  };
  const room = Object.defineProperties(openEndpoint(client), Object.getOwnPropertyDescriptors(own));
  attach(attach(room, "internals", internals), "service", client.service);
  return [client, room as unknown as Room];
}

async function join(url: string | URL, name: string, options: JoinOptions): Promise<Room> {
  const [client, room] = start(url, name, options);
  await untilJoined(client, options);
  return room;
}

/** Resolves once the room has welcomed us. From then on the client reconnects by itself. */
export function joinRoom<Message = Data, Meta = Data>(
  url: string | URL,
  name: string,
  options: JoinOptions<Given<Meta>> = {},
): Promise<Room<Message, Meta>> {
  return quiet(join(url, name, options));
}

/** A room at once, with no network. It keeps trying, and `onUp` says when it is in. Throws for a wrong argument. */
export function openRoom<Message = Data, Meta = Data>(
  url: string | URL,
  name: string,
  options: JoinOptions<Given<Meta>> = {},
): Room<Message, Meta> {
  const [client, room] = start(url, name, options);
  // A hello that seems to have failed may have arrived, so each would make more batches that must not change.
  sendEarly(client, client.outbox, true);
  limitJoin(client, options);
  return room;
}

/** Two sides of one room, as a TxLike: the same as joining as "A" and talking to "B". */
export function mkMailbox<Message = Data>(
  url: string | URL,
  options: MailboxOptions,
): Promise<Channel<Message>> {
  return quiet(joinSide(url, options, (...args) => start(...args)[0]));
}
