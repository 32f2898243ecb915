/** What `signalbox doctor` tries. Each check gives a remark, or throws. */
import { HandshakeserverConnector, joinRoom, type Room } from "../client/index.ts";
import type { JoinOptions } from "../client/room/types.ts";
import { request, requestValue } from "../client/service.ts";
import { fromBase64, randomBytes, randomId, toHex } from "../protocol/bytes.ts";
import { PROTOCOL } from "../protocol/frames.ts";
import type { IceAnswer } from "../protocol/ice.ts";
import { covers, widestOf } from "../protocol/names.ts";
import { decodeValue } from "../protocol/value.ts";
import { ACCESS } from "./access.ts";
import { EXCHANGES, exchange } from "./dialects.ts";
import { type Target, TIMEOUT_MS } from "./target.ts";

export interface Check {
  name: string;
  /** For a failure that the server does not explain. */
  remedy: string;
  /** `signal` ends whatever the check has left open. */
  run(target: Target, signal: AbortSignal, origin: string | undefined): Promise<string>;
}

/** The check cannot be made with this token, which is no fault of the deployment. */
export class Skipped extends Error {}

/** The token's `room`, unverified: the server will judge it. */
function scopeOf({ token = "" }: Target): string {
  try {
    const { room } = decodeValue(fromBase64(token.split(".")[1] ?? "")) as { room: unknown };
    return widestOf([room].flat().filter((each) => typeof each === "string"));
  } catch {
    return "*";
  }
}

const newRoom = (target: Target): string => scopeOf(target).replace(/\*$/, `doctor-${randomId()}`);

const join = (target: Target, room: string, options: JoinOptions): Promise<Room> =>
  joinRoom(target.url, room, { ...target, transient: true, timeoutMs: TIMEOUT_MS, ...options });

async function health({ url, fetch }: Target): Promise<string> {
  const response = await fetch(`${url}/healthz`);
  if (response.status >= 500) await request(`${url}/healthz`, { fetch });
  const body = await response.json().catch(() => undefined);
  if (body?.status !== "ok" || typeof body.protocol !== "string") {
    const what = response.headers.has("Location") ? "a redirect" : "not Signalbox's answer";
    throw new Error(`/healthz gave ${response.status}, ${what}`);
  }
  if (body.protocol !== PROTOCOL) throw new Error(`It does not speak ${PROTOCOL}`);
  return `version ${body.version}`;
}

async function settings({ url, fetch }: Target): Promise<string> {
  const { access, warnings = [] } = await (await fetch(`${url}/healthz`)).json();
  const remark = ACCESS[access as keyof typeof ACCESS];
  if (!remark) throw new Skipped("this version does not say whether it is open");
  if (warnings.length) throw new Error(`${warnings.join(". ")}. It is ${remark}`);
  return remark;
}

/** Whether the deployment has this feature set up. */
async function has({ url, fetch }: Target, feature: string): Promise<boolean> {
  const { features = [] } = await (await fetch(`${url}/healthz`)).json();
  return features.includes(feature);
}

async function login(target: Target): Promise<string> {
  const rotating = (await has(target, "previousSecret"))
    ? ". AUTH_SECRET_PREVIOUS is set: remove it once its tokens have run out"
    : "";
  if (!(await has(target, "provider"))) return `no provider${rotating}`;
  await request(`${target.url}/healthz/provider`, { fetch: target.fetch });
  return `the provider's keys were read${rotating}`;
}

/** A request of the doctor's own would reach the owner's receiver as a real event. */
const webhook = async (target: Target): Promise<string> =>
  (await has(target, "webhook"))
    ? "set: `signalbox stats` shows how a room's deliveries fare"
    : "off";

async function push(target: Target): Promise<string> {
  if (!(await has(target, "push"))) return "off";
  await requestValue(`${target.url}/v1/push/key`, { fetch: target.fetch });
  return "the VAPID keys are a pair";
}

async function cors({ url, fetch }: Target, _: AbortSignal, given?: string): Promise<string> {
  const origin = given ?? "https://doctor.invalid";
  const headers = {
    Origin: origin,
    "Access-Control-Request-Method": "POST",
    "Access-Control-Request-Headers": "authorization",
  };
  const response = await fetch(`${url}/v1/rooms/doctor/open`, { method: "OPTIONS", headers });
  const allowed = (what: string): string =>
    response.headers.get(`Access-Control-Allow-${what}`) ?? "";
  if (
    response.ok &&
    ["*", origin].includes(allowed("Origin")) &&
    /authorization/i.test(allowed("Headers"))
  ) {
    return allowed("Origin") === "*" ? "any origin" : origin;
  }
  const restricted = (await response.text()).includes("origin_not_allowed");
  if (restricted && !given) return "ALLOWED_ORIGINS is set: check your site with --origin";
  throw new Error(`A preflight from ${origin} was refused, with ${response.status}`);
}

const transport =
  (wanted: Room["transport"]): Check["run"] =>
  async (target, signal) => {
    const name = newRoom(target);
    const room = await join(target, name, {
      signal,
      ...(wanted === "http" && { WebSocket: null }),
    });
    if (room.transport !== wanted)
      throw new Error("The upgrade failed, so clients fall back to HTTP");
    const echo = new Promise(room.onMessage);
    room.send(room.id, "echo", { live: true });
    await echo;
    return "joined, and heard an echo";
  };

async function mail(target: Target, signal: AbortSignal): Promise<string> {
  const [name, text] = [newRoom(target), randomId()];
  const [from, to] = [await join(target, name, { signal }), await join(target, name, { signal })];
  const arrival = new Promise((resolve) => to.onMessage((data) => data === text && resolve(data)));
  await from.send(to.id, text);
  await arrival;
  return "stored and delivered";
}

async function slot(target: Target): Promise<string> {
  const scope = scopeOf(target);
  const address = (scope.replace(/\*$/, "") + toHex(randomBytes(48))).slice(0, 96);
  // A token for one address names a slot that is somebody's own.
  if (address === scope || !/^[0-9a-f]+$/.test(address) || !covers(scope, address)) {
    throw new Skipped('the token covers no spare slot: use one whose room is "*"');
  }
  const slots = { serverUrl: target.url, readAddress: address, writeAddress: address };
  const connector = new HandshakeserverConnector({ ...target, ...slots, onError() {} });
  await connector.write(address);
  if ((await connector.read()) !== address) throw new Error("What was written did not come back");
  await request(`${target.url}/${address}`, target, { method: "DELETE" });
  return "written, read and deleted";
}

async function ice(target: Target): Promise<string> {
  const { iceServers, warning } = decodeValue(
    await request(`${target.url}/v1/ice`, target),
  ) as IceAnswer;
  if (warning) throw new Error(warning);
  const urls = iceServers.flatMap((server) => server.urls);
  const turn = urls.filter((url) => url.startsWith("turn")).length;
  const advice = turn ? "" : ": without TURN, some networks get no direct path";
  return `${urls.length - turn} STUN, ${turn} TURN${advice}`;
}

const READ_LOG = "Look for a fault in the Worker's log (npx wrangler tail)";

export const CHECKS: Check[] = [
  {
    name: "health",
    run: health,
    remedy:
      "Check the URL, with any path prefix, and that the Worker is deployed or npm start is running",
  },
  { name: "settings", run: settings, remedy: "Correct that variable, and deploy again" },
  {
    name: "login",
    run: login,
    remedy: "Check AUTH_JWKS_URL: it must give the keys with no redirect",
  },
  { name: "webhook", run: webhook, remedy: "Check WEBHOOK_URL and WEBHOOK_SECRET" },
  { name: "push", run: push, remedy: "Make a new pair with `npx signalbox keys`" },
  {
    name: "CORS",
    run: cors,
    remedy: "Add the origin to ALLOWED_ORIGINS, and let OPTIONS requests through",
  },
  {
    name: "socket",
    run: transport("websocket"),
    remedy:
      "Turn WebSockets on for the zone, and let any proxy pass Upgrade and Sec-WebSocket-Protocol",
  },
  {
    name: "HTTP fallback",
    run: transport("http"),
    remedy: "Let POST requests to /v1/rooms/ through, and let each wait 20 s",
  },
  { name: "mail", run: mail, remedy: `${READ_LOG}, and check the plan's daily limit on rows` },
  { name: "slot", run: slot, remedy: `Let PUT and DELETE through, with no cache. ${READ_LOG}` },
  { name: "ICE", run: ice, remedy: "Check the STUN_URLS and TURN_… settings" },
  ...Object.entries(EXCHANGES).map(
    ([name, make]): Check => ({
      name,
      run: (target, signal) => exchange(target, newRoom(target), make(), signal),
      remedy: `Deploy a newer Signalbox, and let WebSockets to /${name.toLowerCase()}/ through`,
    }),
  ),
];
