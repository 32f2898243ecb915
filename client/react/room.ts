import {
  useCallback,
  useEffect,
  useInsertionEffect,
  useMemo,
  useRef,
  useSyncExternalStore,
} from "react";
import { encodeValue } from "../../protocol/value.ts";
import type { Data, Given, JoinOptions, MessageInfo, Peer, Room } from "../room/types.ts";
import { gathering } from "./gathering.ts";
import { CONNECTING, IDLE, type RoomState, SharedRoom, sharedRoom } from "./shared-rooms.ts";

/** For what an effect needs, and should not run again for. */
function useLatest<Value>(value: Value): { readonly current: Value } {
  const latest = useRef(value);
  useEffect(() => {
    latest.current = value;
  });
  return latest;
}

type Names = "id" | "secret" | "user";

/** `null` stands for a name that is not known yet. */
export type UseRoomOptions<Meta = Data> = Omit<JoinOptions<Meta>, "signal" | Names> & {
  [Name in Names]?: string | null | undefined;
};

/**
 * Joins while the component is mounted. Another url, name, `id`, `secret` or `user` is another connection.
 * It is "idle" while it has no url or name, or one of the other three is `null` or empty.
 */
export function useRoom<Message = Data, Meta = Data>(
  url: string | URL | null | undefined,
  name: string | null | undefined,
  options: UseRoomOptions<Given<Meta>> = {},
): RoomState<Message, Meta> & { retry(): void } {
  const { id, secret, user, token, meta } = options;
  const key = JSON.stringify([`${url}`, name, id, secret, user]);
  const isIdle = !url || !name || [id, secret, user].some((each) => each === null || each === "");
  const latest = useLatest({ url: `${url}`, name: `${name}`, options: options as JoinOptions });
  const subscribe = useCallback(
    (onChange: () => void) => {
      const { url, name, options } = latest.current;
      if (isIdle) return () => {};
      return (sharedRoom(key) ?? new SharedRoom(key, url, name, options)).use(onChange);
    },
    [key, latest, isIdle],
  );
  const first = isIdle ? IDLE : CONNECTING;
  const state = useSyncExternalStore(
    subscribe,
    () => sharedRoom(key)?.state ?? first,
    () => first,
  );

  // Before the effects of children, which may send under the new token.
  useInsertionEffect(() => {
    if (token) sharedRoom(key)?.setToken(token);
  }, [key, token]);
  // By its content, since it is mostly a new object at each render.
  const encodedMeta = meta === undefined ? "" : `${encodeValue(meta)}`;
  useEffect(() => {
    if (encodedMeta) sharedRoom(key)?.setMeta(latest.current.options.meta);
  }, [key, encodedMeta, latest]);
  return useMemo(() => ({ ...state, retry: () => sharedRoom(key)?.retry() }), [state, key]);
}

export interface PeerInfo<Meta = Data> extends Peer<Meta> {
  id: string;
}

const NOBODY: never[] = [];

/** The others who are here now. */
export function usePeers<Meta = Data>(room: Room<Data, Meta> | undefined): PeerInfo<Meta>[] {
  const store = useMemo(() => {
    let peers: PeerInfo<Meta>[] | undefined;
    return {
      read(): PeerInfo<Meta>[] {
        peers ??= room ? [...room.peers].map(([id, peer]) => ({ id, ...peer })) : NOBODY;
        return peers;
      },
      subscribe(onChange: () => void): () => void {
        const changed = gathering(() => {
          peers = undefined;
          onChange();
        });
        // It may have changed since the render.
        peers = undefined;
        return room?.onPresence(changed) ?? (() => {});
      },
    };
  }, [room]);
  return useSyncExternalStore(store.subscribe, store.read, () => NOBODY);
}

/** Calls the latest `listener` with each message. */
export function useMessages<Message = Data>(
  room: Room<Message> | undefined,
  listener: (data: Message, info: MessageInfo) => unknown,
): void {
  const latest = useLatest(listener);
  useEffect(() => room?.onMessage((data, info) => latest.current(data, info)), [room, latest]);
}
