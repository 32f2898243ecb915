import { useCallback, useEffect, useMemo, useRef, useSyncExternalStore } from "react";
import { encodeValue } from "../../protocol/value.ts";
import type { MessageInfo } from "../room/dispatcher.ts";
import type { Data, Given, JoinOptions, Peer, Room } from "../room/types.ts";
import { CONNECTING, type RoomState, SharedRoom, sharedRoom } from "./shared-rooms.ts";

/** For what an effect needs, and should not run again for. */
function useLatest<Value>(value: Value): { readonly current: Value } {
  const latest = useRef(value);
  useEffect(() => {
    latest.current = value;
  });
  return latest;
}

/** Joins while the component is mounted. Another url, name, `id`, `secret` or `user` is another connection. */
export function useRoom<Message = Data, Meta = Data>(
  url: string | URL,
  name: string,
  options: Omit<JoinOptions<Given<Meta>>, "signal"> = {},
): RoomState<Message, Meta> & { retry(): void } {
  const { id, secret, user, token, meta } = options;
  const key = JSON.stringify([`${url}`, name, id, secret, user]);
  const latest = useLatest({ url: `${url}`, name, options });
  const subscribe = useCallback(
    (onChange: () => void) => {
      const { url, name, options } = latest.current;
      return (sharedRoom(key) ?? new SharedRoom(key, url, name, options)).use(onChange);
    },
    [key, latest],
  );
  const state = useSyncExternalStore(
    subscribe,
    () => sharedRoom(key)?.state ?? CONNECTING,
    () => CONNECTING,
  );

  useEffect(() => {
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
        const changed = (): void => {
          peers = undefined;
          onChange();
        };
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
