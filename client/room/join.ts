import { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { quiet } from "../events.ts";
import { attach, requireRandom } from "../host.ts";
import { baseUrl } from "../service.ts";
import { openChannel, openEndpoint } from "./channel.ts";
import type { RoomInternals } from "./internals.ts";
import { PLAIN } from "./outbox.ts";
import { RoomClient, roomClosed } from "./room-client.ts";
import { takeTurn } from "./turns.ts";
import type { Channel, Data, Endpoint, Given, JoinOptions, Room } from "./types.ts";

async function enter(base: string, name: string, options: JoinOptions): Promise<RoomClient> {
  const { id, secret, signal } = options;
  // A random id has no rival.
  const key = (id ?? secret) && JSON.stringify([base, name, id, secret]);
  const turn = key ? takeTurn(key) : undefined;
  try {
    await turn?.ready;
    if (signal?.aborted) throw roomClosed();
    const client = new RoomClient(base, name, options);
    const abort = (): void => client.close();
    signal?.addEventListener("abort", abort);
    client.closes.add(() => {
      signal?.removeEventListener("abort", abort);
      if (key) client.left?.finally(takeTurn(key).end);
    });
    await client.joined.promise;
    return client;
  } finally {
    turn?.end();
  }
}

function roomOf(client: RoomClient): Room {
  const { roster } = client;
  // Most sends go where the last one went, and checking a name costs as much as the rest of a send.
  let given: string | undefined;
  let checked: string | undefined;

  const own: Omit<Room, keyof Endpoint> = {
    id: client.id,
    get user() {
      return client.welcome.user;
    },
    get peers() {
      roster.watch();
      return roster.peers;
    },
    get transport() {
      return client.connection.transport;
    },
    send(to, data, options) {
      try {
        if (!checked || to !== given) checked = checkName(to, "recipient");
        given = to;
        return client.send(checked, data, PLAIN, options?.live);
      } catch (error) {
        client.report(error as SignalboxError);
        return quiet(Promise.reject(error));
      }
    },
    broadcast: (data) => void client.send(undefined, data, PLAIN),
    setMeta: (meta) => client.setMeta(meta),
    onPresence(listener) {
      roster.watch();
      return roster.listeners.add(listener);
    },
    channel: (peerId, label) => openChannel(client, peerId, label),
  };
  return Object.defineProperties(
    openEndpoint(client),
    Object.getOwnPropertyDescriptors(own),
  ) as unknown as Room;
}

async function join(url: string | URL, name: string, options: JoinOptions): Promise<Room> {
  requireRandom();
  const [base, room] = [baseUrl(url), checkName(name, "room name")];
  const { id, secret, user, maxBufferedBytes = 1 } = options;
  if (id !== undefined) checkName(id, "id");
  if (secret !== undefined) checkName(secret, "secret");
  if (user !== undefined) checkName(user, "user");
  if (!(maxBufferedBytes > 0)) {
    throw new SignalboxError("bad_request", "maxBufferedBytes must be a number above 0");
  }
  const client = await enter(base, room, options);
  const internals: RoomInternals = {
    name: room,
    client,
    caughtUp: () => client.caughtUp(),
    onClosing: client.closing.add,
    onUnclaimed: (label, listener) => client.dispatcher.onUnclaimed(label, listener),
  };
  return attach(attach(roomOf(client), "internals", internals), "service", { url: base, options });
}

/** Resolves once the room has welcomed us. From then on the client reconnects by itself. */
export function joinRoom<Message = Data, Meta = Data>(
  url: string | URL,
  name: string,
  options: JoinOptions<Given<Meta>> = {},
): Promise<Room<Message, Meta>> {
  return quiet(join(url, name, options));
}

export interface MailboxOptions extends Omit<JoinOptions, "id" | "secret"> {
  room: string;
  side: "A" | "B";
  /** Accepted for NoisyTransfer's sake. The client tells its own runs apart. */
  sessionId?: string | undefined;
}

async function joinSide(url: string | URL, options: MailboxOptions): Promise<Channel> {
  const side = options?.side;
  if (side !== "A" && side !== "B")
    throw new SignalboxError("bad_request", 'The side must be "A" or "B"');
  const room = await join(url, options.room, { ...options, id: side });
  return Object.assign(room.channel(side === "A" ? "B" : "A"), { close: room.close });
}

/** Two sides of one room, as a TxLike: the same as joining as "A" and talking to "B". */
export function mkMailbox<Message = Data>(
  url: string | URL,
  options: MailboxOptions,
): Promise<Channel<Message>> {
  return quiet(joinSide(url, options));
}
