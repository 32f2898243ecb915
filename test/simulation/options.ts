// The options of `joinRoom` that a run may have, and the count of which have met which fault.
import { createHash } from "node:crypto";
import { FAULTS } from "./faults.ts";

export const OPTIONS = [
  "id",
  "secret",
  "user",
  "meta",
  "deliveredUpTo",
  "transient",
  "timeoutMs",
  "signal",
  "maxBufferedBytes",
  "outbox",
  "token",
  "WebSocket",
  "fetch",
];

/** As the Worker derives it, but at once: WebCrypto's answers would not wait for the clock. */
export const idOfSecret = (secret) =>
  `~${createHash("sha256").update(`signalbox.v1 id ${secret}`).digest("hex").slice(0, 32)}`;

/** A token here is its rights, as the Worker would find them. `lacksX` keeps it from the feed "x". */
function tokenFor(world, ms, { readOnly, lacksX, user: sub }) {
  const feeds = lacksX ? [[["", "rw"]]] : undefined;
  const rights = {
    expires: world.now + ms,
    readOnly: readOnly || undefined,
    feeds,
    sub,
    issuedAt: world.now,
  };
  return Buffer.from(JSON.stringify(rights)).toString("base64url");
}

export const rightsIn = (token) => (token ? JSON.parse(Buffer.from(token, "base64url")) : {});

export function drawToken(world, { readOnly, lacksX, user }) {
  const limits = { readOnly, lacksX, user };
  const lasting = () => tokenFor(world, 5000 + world.int(60_000), limits);
  return world.pick([lasting, lasting, tokenFor(world, 600_000, limits)]);
}

/** `names` are the options that the run was given. For `WebSocket` that means `null`. */
export function drawOptions(world, { network, identity, readOnly, lacksX, isLite, ...chosen }) {
  const { user, deliveredUpTo, signal, transient, outbox } = chosen;
  const given = {
    ...identity,
    user,
    deliveredUpTo,
    fetch: network.fetch,
    transient: transient || undefined,
    outbox,
    meta: !isLite && world.chance(0.3) ? { mood: world.int(9) } : undefined,
    timeoutMs: world.chance(0.15) ? 1000 + world.int(20_000) : undefined,
    signal,
    maxBufferedBytes: world.chance(0.1) ? 4000 : undefined,
    token:
      readOnly || lacksX || world.chance(0.2)
        ? drawToken(world, { readOnly, lacksX, user })
        : undefined,
    WebSocket: !isLite && world.chance(0.1) ? null : undefined,
  };
  const names = OPTIONS.filter((name) => given[name] !== undefined);
  const WebSocket = given.WebSocket === null ? null : network.WebSocket;
  return { names, options: { ...given, WebSocket, timeoutMs: given.timeoutMs ?? 1e9 } };
}

export const pairOf = (option, fault) => `${option} meets ${fault}`;

export const ALL_PAIRS = [...OPTIONS, "joinRoom", "openRoom", "lite"].flatMap((option) =>
  Object.keys(FAULTS).map((fault) => pairOf(option, fault)),
);
