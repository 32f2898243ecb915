import { SignalboxError } from "../../protocol/errors.ts";
import { checkName, roomPath } from "../../protocol/names.ts";
import { quiet } from "../events.ts";
import { baseUrl, SERVICE } from "../service.ts";
import { openChannel, openEndpoint } from "./channel.ts";
import { Member, roomClosed } from "./member.ts";
import { PLAIN } from "./outbox.ts";
import type { Channel, Endpoint, JoinOptions, Room } from "./types.ts";

/**
 * For each id, the join or the leave that this page has under way. The next join waits for it: if
 * hellos overtook each other the older would replace the newer, as under React's StrictMode.
 */
const underWay = new Map<string, Promise<unknown>>();

function track(key: string, work: Promise<unknown> | undefined): void {
  const done: Promise<unknown> = Promise.allSettled([work]).then(
    () => underWay.get(key) === done && underWay.delete(key),
  );
  underWay.set(key, done);
}

async function enter(url: string, options: JoinOptions, key: string): Promise<Member> {
  const { signal } = options;
  await underWay.get(key);
  if (signal?.aborted) throw roomClosed();
  const member = new Member(url, options);
  const abort = (): void => member.close();
  signal?.addEventListener("abort", abort);
  member.closes.add(() => {
    signal?.removeEventListener("abort", abort);
    track(key, Promise.all([underWay.get(key), member.left]));
  });
  await member.joined.promise;
  return member;
}

function roomOf(member: Member): Room {
  const { roster } = member;
  // Most sends go where the last one went, and checking a name costs as much as the rest of a send.
  let given: string | undefined;
  let checked: string | undefined;

  const own: Omit<Room, keyof Endpoint> = {
    id: member.id,
    get peers() {
      roster.watch();
      return roster.peers;
    },
    get transport() {
      return member.connection.http ? "http" : "websocket";
    },
    send(to, data, options) {
      try {
        if (!checked || to !== given) checked = checkName(to, "recipient");
        given = to;
        return member.send(checked, data, PLAIN, options?.live);
      } catch (error) {
        member.report(error as SignalboxError);
        return quiet(Promise.reject(error));
      }
    },
    broadcast: (data) => void member.send(undefined, data, PLAIN),
    setMeta: (meta) => member.setMeta(meta),
    onPresence(listener) {
      roster.watch();
      return roster.listeners.add(listener);
    },
    channel: (peerId, label) => openChannel(member, peerId, label),
  };
  return Object.defineProperties(
    openEndpoint(member),
    Object.getOwnPropertyDescriptors(own),
  ) as unknown as Room;
}

async function join(url: string | URL, name: string, options: JoinOptions): Promise<Room> {
  const roomUrl = baseUrl(url) + roomPath(name);
  const { id, secret } = options;
  if (id !== undefined) checkName(id, "id");
  if (secret !== undefined) checkName(secret, "secret");
  const key = `${roomUrl} ${id ?? secret ?? Math.random()}`;
  const entering = enter(roomUrl, options, key);
  track(key, entering);
  return Object.defineProperty(roomOf(await entering), SERVICE, { value: { url, options } });
}

/** Resolves once the room has welcomed us. From then on the client reconnects by itself. */
export function joinRoom(
  url: string | URL,
  name: string,
  options: JoinOptions = {},
): Promise<Room> {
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
export function mkMailbox(url: string | URL, options: MailboxOptions): Promise<Channel> {
  return quiet(joinSide(url, options));
}
