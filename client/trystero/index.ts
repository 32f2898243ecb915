/** `signalbox/trystero`: Trystero's API, with your own deployment as its signaling. */
import {
  type BaseRoomConfig,
  createStrategy,
  type JoinRoomCallbacks,
  type RelayConfig,
  type Room,
  selfId,
} from "@trystero-p2p/core";
import { SignalboxError } from "../../protocol/errors.ts";
import type { IceServer } from "../../protocol/ice.ts";
import { quiet } from "../events.ts";
import { requireWebCrypto } from "../host.ts";
import { getPresence } from "../presence.ts";
import { baseUrl, type ServiceOptions } from "../service.ts";
import { currentIce } from "../webrtc/ice.ts";
import { Relay, roomNameOf } from "./relay.ts";

export { selfId };

export interface TrysteroConfig extends BaseRoomConfig {
  /** `urls` are deployments of Signalbox. Peers meet through any that they share. */
  relayConfig: RelayConfig & { urls: string[]; token?: ServiceOptions["token"] };
}

/** One call of `joinRoom`. Trystero hands its configuration back to us, so this rides on that. */
interface Visit {
  relays: Relay[];
  announcement?: unknown;
  announced: number;
  left?: boolean;
  /** Renews the ICE list if it is due. Trystero makes a connection only after it hears a peer. */
  prepare(): Promise<void>;
  isConnected(peerId: string): boolean;
  failed(error: SignalboxError): void;
}

type Config = TrysteroConfig & { visit: Visit };

/** Trystero repeats a first announcement three times within two seconds, and later too if we let it. */
const ANNOUNCEMENTS = 4;

const relays = /* @__PURE__ */ new Set<Relay>();

function hangUp(visit: Visit): void {
  visit.left = true;
  for (const relay of visit.relays) if (relays.delete(relay)) relay.close();
}

const joinStrategy = /* @__PURE__ */ createStrategy<true, Config>({
  // It is called once for the page, and our connections are one for each room.
  init: () => true,

  async subscribe(_relay, rootTopic, _selfTopic, onMessage, _getOffers, context) {
    const { config, appId, roomId } = context as NonNullable<typeof context>;
    const { visit, relayConfig } = config;
    const name = await roomNameOf(appId, roomId);
    if (visit.left) return () => {};
    let turn = visit.prepare();
    for (const url of relayConfig.urls) {
      const relay = new Relay({
        url,
        name,
        token: relayConfig.token,
        peerId: selfId,
        announcement: () => visit.announcement,
        isConnected: visit.isConnected,
        failed: visit.failed,
        heard(payload, reply) {
          turn = turn.then(visit.prepare);
          turn.then(() => onMessage(rootTopic, payload as string, reply)).catch(console.error);
        },
      });
      relays.add(relay);
      visit.relays.push(relay);
    }
    return () => hangUp(visit);
  },

  announce(_relay, _rootTopic, _selfTopic, extra, context) {
    const { visit } = (context as NonNullable<typeof context>).config;
    visit.announcement = JSON.stringify({ peerId: selfId, ...extra });
    for (const relay of visit.relays) relay.announce();
    // Newcomers announce themselves, so after this the room is silent until a peer drops.
    if (++visit.announced % ANNOUNCEMENTS === 0) return { stopAnnouncing: true };
    return { nextAnnounceMs: 2000, reannounceOnDisconnect: true };
  },

  deactivate(_relay, _rootTopic, _selfTopic, context) {
    if (context) context.config.visit.announcement = undefined;
  },
});

function urlsOf(config: TrysteroConfig): string[] {
  const urls = config?.relayConfig?.urls;
  if (Array.isArray(urls) && urls.length) return urls.map(baseUrl);
  throw new SignalboxError("bad_request", "relayConfig.urls must list your deployment's URL");
}

/** Trystero's `joinRoom`. A refusal by the deployment goes to `onJoinError`, with our own peer id. */
export function joinRoom(
  config: TrysteroConfig,
  roomId: string,
  callbacks?: JoinRoomCallbacks,
): Room {
  requireWebCrypto();
  const { token, warnOnRelayFailure } = config?.relayConfig ?? {};
  const services = urlsOf(config).map((url) => ({ url, options: { token } }));
  const rtcConfig = { iceServers: [], ...config.rtcConfig };
  const isStun = ({ urls }: IceServer): boolean => /^stun/.test(`${urls}`);

  const visit: Visit = {
    relays: [],
    announced: 0,
    async prepare() {
      if (config.rtcConfig?.iceServers) return;
      // The first deployment that answers, so that one that is down holds up nothing.
      const lists = services.map(currentIce);
      const iceServers = await new Promise<IceServer[]>((resolve) => {
        for (const list of lists)
          list.then((each) => each.iceServers.length && resolve(each.iceServers));
        Promise.all(lists).then(() => resolve([]));
      });
      const { turnConfig } = config;
      rtcConfig.iceServers = turnConfig
        ? [...iceServers.filter(isStun), ...turnConfig]
        : iceServers;
    },
    isConnected: (peerId) => Object.keys(room.getPeers()).includes(peerId),
    failed(error) {
      const { appId } = config;
      const details = { error: `${error.code}: ${error.message}`, appId, roomId, peerId: selfId };
      if (callbacks?.onJoinError) callbacks.onJoinError(details);
      else if (warnOnRelayFailure !== false) console.error(error);
    },
  };
  const room: Room = joinStrategy({ ...config, rtcConfig, visit }, roomId, callbacks);
  // Trystero goes on answering for a moment after `leave`. A set-up begun then never ends, and the
  // others would wait on it instead of meeting this peer when it comes back.
  const { leave } = room;
  room.leave = () => {
    hangUp(visit);
    return leave();
  };
  return room;
}

/** A socket for each URL. Each room has its own, so this is an open one if any is. */
export function getRelaySockets(): Record<string, WebSocket> {
  const sockets: Record<string, WebSocket> = {};
  for (const { url, socket } of relays) {
    if (socket && sockets[url]?.readyState !== 1) sockets[url] = socket;
  }
  return sockets;
}

async function listOccupants(config: TrysteroConfig, roomId: string): Promise<string[]> {
  requireWebCrypto();
  const [urls, { token }] = [urlsOf(config), config.relayConfig];
  const name = await roomNameOf(config.appId, roomId);
  const asked = urls.map((url) => getPresence(url, name, { token }));
  const answers = await Promise.allSettled(asked);
  if (answers.every(({ status }) => status === "rejected")) await asked[0];
  const ids = answers
    .flatMap((answer) => (answer.status === "fulfilled" ? answer.value : []))
    .flatMap(({ online, meta }) => (online && typeof meta?.peerId === "string" ? meta.peerId : []));
  return [...new Set<string>(ids)];
}

/** The ids of the peers in a room, without joining it. */
export const getOccupants = (config: TrysteroConfig, roomId: string): Promise<string[]> =>
  quiet(listOccupants(config, roomId));
