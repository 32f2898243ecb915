// Every route, dialect and operation, against every kind of token. A route that is in no table fails.
import { sign } from "hono/jwt";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { fromBase64, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { encodeValue } from "../../protocol/value.ts";
import { createApp } from "../../worker/index.ts";
import { SPACES } from "../../worker/objects.ts";
import { call, connect, listen, SECRET, upgradeHeaders } from "./support.ts";

// One name serves as room, address, space and vault, so that one token can be right for all.
const ROOM = "c".repeat(96);
const SOCKET = { Upgrade: "websocket" };
const hello = encodeValue({ id: "A", client: "test" });
const session = encodeValue({ session: "key A", n: 1 });

const batch = Uint8Array.of(0, 0, 0, 1, 3, 0, 120);
const usersSession = encodeValue({ session: `key~A ~${"0".repeat(32)}`, n: 1 });

const subscription = {
  endpoint: "https://fcm.googleapis.com/never-reached",
  keys: {
    p256dh: toBase64Url(
      new Uint8Array(
        await crypto.subtle.exportKey("raw", (await generateKeyPair("ES256")).publicKey),
      ),
    ),
    auth: "A".repeat(22),
  },
};

/**
 * `feed`: the letter that it needs for the feed with no label.
 * `as`: the route acts as the member or user "A". `anyRoom`: it names no room, so any true token
 * passes. `writes`: a read-only token does not. `named`: as `as`, for a token that has a `sub`.
 */
const GUARDED = {
  "GET /v1/rooms/:room": [
    { as: true, headers: upgradeHeaders({ id: "A" }) },
    { as: true, headers: upgradeHeaders({ secret: "s", user: "A" }) },
    { headers: { ...SOCKET, "Sec-WebSocket-Protocol": "signalbox.v1, trial" } },
  ],
  "GET /v1/rooms/:room/presence": {},
  "GET /v1/rooms/:room/mail": { as: true, query: "?id=A" },
  "POST /v1/rooms/:room/mail": { as: true, query: "?id=A&to=B", body: "x", writes: true },
  "POST /v1/rooms/:room/mail/batch": { as: true, query: "?id=A&to=B", body: batch, writes: true },
  "GET /v1/rooms/:room/feed": [{ feed: "r" }, { as: true, query: "?user=A" }],
  "POST /v1/rooms/:room/feed": [
    { as: true, query: "?id=A", body: "x", writes: true, feed: "w" },
    { query: "?user=B", body: "x", writes: true, feed: "w" },
  ],
  "POST /v1/rooms/:room/feed/batch": {
    as: true,
    query: "?id=A",
    body: batch,
    writes: true,
    feed: "w",
  },
  "POST /v1/rooms/:room/open": { as: true, body: hello },
  "POST /v1/rooms/:room/send": [session, usersSession].map((body) => ({ as: true, body })),
  "POST /v1/rooms/:room/poll": { as: true, body: session },
  "POST /v1/rooms/:room/polls": { body: encodeValue([{ room: ROOM, session: "key A", n: 1 }]) },
  "POST /v1/rooms/:room/renew": { as: true, body: hello },
  "POST /v1/rooms/:room/resend": {
    as: true,
    body: encodeValue({ hello, packet: encodeValue([]) }),
  },
  "POST /v1/rooms/:room/last": { as: true, body: encodeValue({ hello, packet: encodeValue([]) }) },
  "POST /v1/rooms/:room/push/enable": {
    as: true,
    feed: "r",
    body: encodeValue({ hello, subscription, labels: [""] }),
  },
  "POST /v1/rooms/:room/push/disable": { as: true, body: encodeValue({ hello }) },
  "GET /v1/ice": { anyRoom: true },
  "POST /rendezvous/code": { anyRoom: true, writes: true },
  "POST /rendezvous/redeem": { anyRoom: true, body: '{"code":"ACDEFGHJ"}' },
  "GET /ws": [
    { as: true, query: `?appID=${ROOM}&side=A`, headers: SOCKET },
    { query: `?room=${ROOM}`, headers: SOCKET },
  ],
  "GET /uniwrtc/:space": { headers: SOCKET },
  "GET /topics/:space": { headers: SOCKET },
  "GET /y-webrtc/:space": { headers: SOCKET },
  "GET /tracker/:space": { headers: SOCKET },
  "GET /peerjs/:space/peerjs": { named: true, query: "?key=k&id=A&token=t", headers: SOCKET },
  "GET /peerjs/:space": {},
  "GET /peerjs/:space/:key/id": {},
  "GET /peerjs/:space/:key/peers": {},
  "GET /dcp/:vault/ws": { headers: SOCKET },
  "GET /dcp/:vault/ws-client": { headers: SOCKET },
  "POST /dcp/:vault/relay/request": { body: "{}", writes: true },
  "GET /dcp/:vault/relay/response/:id": {},
  "GET /*": { as: true, query: `?appID=${ROOM}&side=A`, headers: SOCKET },
  "GET /:address": {},
  "PUT /:address": { body: "1", writes: true },
  "POST /:address": { body: "1", writes: true },
  "DELETE /:address": { writes: true },
};

/** These reach no object and hand out nothing. */
const OPEN = [
  /^ALL \/\*$/,
  /^GET \/(healthz|healthz\/provider|v1\/push\/key|dcp\/:vault\/health)$/,
  /^GET \/(client|demo)\/[\w.-]+$/,
];

/** These take ADMIN_TOKEN and no other. */
const ADMIN = /\/v1\/admin\//;

const soon = Math.floor(Date.now() / 1000) + 3600;
// Later than the revocation of "A" with which these tests begin.
const good = { room: ROOM, sub: "A", exp: soon, iat: soon - 3550 };
const PROVIDER = { iss: "https://login.example/", aud: "app" };
const providerKeys = [];
async function fromProvider(alg, claims) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const kid = `${providerKeys.length}`;
  providerKeys.push({ ...(await exportJWK(publicKey)), kid });
  return new SignJWT({ ...good, room: undefined, ...PROVIDER, ...claims })
    .setProtectedHeader({ alg, kid })
    .sign(privateKey);
}
const vapid = await exportJWK((await generateKeyPair("ES256", { extractable: true })).privateKey);
const VAPID = {
  VAPID_PUBLIC_KEY: toBase64Url(Uint8Array.of(4, ...fromBase64(vapid.x), ...fromBase64(vapid.y))),
  VAPID_PRIVATE_KEY: vapid.d,
  VAPID_SUBJECT: "mailto:a@b.example",
};
const CLOSED = {
  AUTH_SECRET: SECRET,
  AUTH_SECRET_PREVIOUS: `earlier ${SECRET}`,
  AUTH_JWKS_URL: "https://login.example/keys",
  AUTH_JWKS_ISSUER: PROVIDER.iss,
  AUTH_JWKS_AUDIENCE: PROVIDER.aud,
  AUTH_DEFAULT_CLAIMS: '{"room":"c*"}',
};

beforeAll(async () => {
  vi.spyOn(globalThis, "fetch").mockImplementation(async () =>
    Response.json({ keys: providerKeys }),
  );
  const init = { method: "DELETE", headers: { Authorization: `Bearer ${SECRET}` } };
  for (const space of SPACES)
    await call(`/v1/admin/rooms/${ROOM}/users/A?space=${space}`, init, { ADMIN_TOKEN: SECRET });
});
const part = (value) => toBase64Url(toUtf8(JSON.stringify(value)));

const TOKENS = {
  "no token": [undefined, "unauthorized"],
  expired: [await sign({ ...good, exp: soon - 7200 }, SECRET), "token_expired"],
  "no exp": [await sign({ ...good, exp: undefined }, SECRET), "unauthorized"],
  "no room": [await sign({ ...good, room: undefined }, SECRET), "unauthorized"],
  "wrong key": [await sign(good, `not ${SECRET}`), "unauthorized"],
  "alg: none": [`${part({ alg: "none", typ: "JWT" })}.${part(good)}.`, "unauthorized"],
  "alg: HS512": [await sign(good, SECRET, "HS512"), "unauthorized"],
  "another room": [
    await sign({ ...good, room: "other" }, SECRET),
    "forbidden",
    ({ anyRoom }) => !anyRoom,
  ],
  "a prefix without *": [
    await sign({ ...good, room: "c" }, SECRET),
    "forbidden",
    ({ anyRoom }) => !anyRoom,
  ],
  "another sub": [
    await sign({ ...good, sub: "B" }, SECRET),
    "forbidden",
    ({ as, named }) => as || named,
  ],
  "no sub": [await sign({ ...good, sub: undefined }, SECRET), "forbidden", ({ as }) => as],
  "read-only": [
    await sign({ ...good, readOnly: true }, SECRET),
    "forbidden",
    ({ writes }) => writes,
  ],
  "readOnly as text": [await sign({ ...good, readOnly: "true" }, SECRET), "unauthorized"],
  "nbf an hour ahead": [await sign({ ...good, nbf: soon }, SECRET), "unauthorized"],
  "nbf within the leeway": [await sign({ ...good, nbf: soon - 3570 }, SECRET), undefined],
  "an aud, where none is asked for": [await sign({ ...good, aud: "x" }, SECRET), undefined],
  "exp in milliseconds": [await sign({ ...good, exp: soon * 1000 }, SECRET), "unauthorized"],
  "other rooms, in a list": [
    await sign({ ...good, room: ["a", "b*"] }, SECRET),
    "forbidden",
    ({ anyRoom }) => !anyRoom,
  ],
  "feeds: r": [
    await sign({ ...good, feeds: { "": "r" } }, SECRET),
    "forbidden",
    ({ feed }) => feed === "w",
  ],
  "feeds: w": [
    await sign({ ...good, feeds: { "*": "wm" } }, SECRET),
    "forbidden",
    ({ feed }) => feed === "r",
  ],
  "other feeds": [
    await sign({ ...good, feeds: { "x*": "rwm" } }, SECRET),
    "forbidden",
    ({ feed }) => feed,
  ],
  "feeds as a list": [await sign({ ...good, feeds: [""] }, SECRET), "unauthorized"],
  "a provider's, RS256": [await fromProvider("RS256"), undefined],
  "a provider's, ES256": [await fromProvider("ES256"), undefined],
  "a provider's, for another app": [await fromProvider("ES256", { aud: "other" }), "unauthorized"],
  "a provider's, of another user": [
    await fromProvider("ES256", { sub: "B" }),
    "forbidden",
    ({ as, named }) => as || named,
  ],
  "the previous secret": [await sign(good, CLOSED.AUTH_SECRET_PREVIOUS), undefined],
  "right by a list": [await sign({ ...good, room: ["a", ROOM] }, SECRET), undefined],
  right: [await sign(good, SECRET), undefined],
  "right by prefix": [await sign({ ...good, room: "cc*" }, SECRET), undefined],
};

const routes = [...new Set(createApp().routes.map(({ method, path }) => `${method} ${path}`))];
/** The name in the tables, whatever its token prefix and its spare slashes. */
const nameOf = (route) =>
  route
    .replace("/t/:signalboxToken", "/")
    .replace(/\/+/g, "/")
    .replace(/(\w)\/$/, "$1");
const guarded = routes.filter(
  (route) => ![ADMIN, ...OPEN].some((pattern) => pattern.test(nameOf(route))),
);

async function refusalOf(route, { query = "", headers, body }, token, variables) {
  const [method, pattern] = route.split(" ");
  const inPath = pattern.includes(":signalboxToken");
  const path = pattern
    .replace(":signalboxToken", token ?? "none")
    .replace(/:\w+/g, ROOM)
    .replace("*", "");
  const authorization = token && !inPath ? { Authorization: `Bearer ${token}` } : {};
  const response = await call(
    path + query,
    { method, body, headers: { ...headers, ...authorization } },
    { PEERJS_LIST_PEERS: "on", ...VAPID, ...variables },
  );
  if (response.webSocket && route.endsWith("/peerjs")) {
    const socket = response.webSocket;
    const first = new Promise((resolve) => socket.addEventListener("message", resolve));
    socket.accept();
    const { payload } = JSON.parse((await first).data);
    socket.close();
    return payload?.msg.split(":")[0];
  }
  if (response.webSocket) {
    const socket = listen(response);
    const code = headers["Sec-WebSocket-Protocol"] && (await socket.first).code;
    socket.close();
    return code;
  }
  const text = new TextDecoder().decode(await response.arrayBuffer());
  const code = response.ok ? undefined : JSON.parse(text).error.code;
  return /unauthorized|token_expired|forbidden|origin|setting|internal|bad_(?!code)/.test(code)
    ? code
    : undefined;
}

test("every route is in a table, and every entry is a route", () => {
  expect(new Set(guarded.map(nameOf))).toEqual(new Set(Object.keys(GUARDED)));
});

describe.for(guarded)("%s", (route) => {
  const requests = [GUARDED[nameOf(route)]].flat();

  test("admits only the right token", async () => {
    for (const request of requests) {
      const tries = Object.entries(TOKENS).map(
        async ([name, [token, code, applies = () => true]]) => {
          const refusal = await refusalOf(route, request, token, CLOSED);
          expect(refusal, name).toBe(applies(request) ? code : undefined);
        },
      );
      await Promise.all(tries);
    }
  });

  test("admits only the right audience, where one is set", async () => {
    const variables = { AUTH_SECRET: SECRET, AUTH_AUDIENCE: "ours" };
    for (const request of requests) {
      const codes = [];
      for (const aud of ["ours", ["theirs", "ours"], "theirs", undefined]) {
        codes.push(
          await refusalOf(route, request, await sign({ ...good, aud }, SECRET), variables),
        );
      }
      expect(codes).toEqual([undefined, undefined, "unauthorized", "unauthorized"]);
    }
  });

  test("admits only allowed origins, and nobody under a bad setting", async () => {
    for (const request of requests) {
      const from = (Origin) => ({ ...request, headers: { ...request.headers, Origin } });
      const variables = { ALLOWED_ORIGINS: "https://app.example" };
      expect(
        await refusalOf(route, from("https://app.example"), undefined, variables),
      ).toBeUndefined();
      expect(await refusalOf(route, from("https://app.example.evil"), undefined, variables)).toBe(
        "origin_not_allowed",
      );
      expect(await refusalOf(route, request, undefined, { AUTH_SECRET: "short" })).toBe(
        "bad_setting",
      );
    }
  });
});

const id = (text) => text.padEnd(20, ".");
const native = (frame, done, more) => ({ say: [[frame]], done, ...more });
const send = { type: "send", to: "B", n: 1, batch };
const publish = { type: "publish", feed: {}, n: 2, batch };
let numbers = 0;
/** A repeat of what is stored is confirmed under any token, so each batch gets a number of its own. */
const anew = (packet) =>
  packet.map?.((frame) => (frame.n ? { ...frame, n: ++numbers } : frame)) ?? packet;
const NOISY = [
  {
    writes: true,
    say: [{ type: "hello" }, { type: "send", to: "A", payload: "own" }],
    done: "own",
  },
];

/** What each socket can be asked to do, as its route's first request. `done` is in a frame that shows it to be done. */
const OPERATIONS = {
  "GET /v1/rooms/:room": [
    native({ type: "sync", tag: 1 }, "synced"),
    native(send, "stored", { writes: true }),
    native({ type: "live", to: "A", batch }, '"live"', { writes: true }),
    native(publish, '"published"', { writes: true, feed: "w" }),
    native({ ...publish, feed: { user: "B" }, n: 3 }, '"published"', { writes: true, feed: "w" }),
    native({ type: "subscribe", tag: 1, feed: {} }, "position", { feed: "r" }),
    native({ type: "subscribe", tag: 1, feed: {}, last: 1, before: null }, "position", {
      feed: "r",
    }),
  ],
  "GET /ws": NOISY,
  "GET /*": NOISY,
  "GET /uniwrtc/:space": [
    {
      writes: true,
      say: [
        { type: "join", sessionId: "s" },
        { type: "chat", text: "own" },
      ],
      done: "own",
    },
  ],
  "GET /topics/:space": [
    {
      writes: true,
      say: [
        { type: "subscribe", topic: "t" },
        { type: "publish", topic: "t", payload: "own" },
      ],
      done: "own",
    },
  ],
  "GET /y-webrtc/:space": [
    {
      writes: true,
      say: [
        { type: "subscribe", topics: ["t"] },
        { type: "publish", topic: "t", data: "own" },
      ],
      done: "own",
    },
  ],
  "GET /tracker/:space": [
    {
      writes: true,
      say: [
        {
          action: "announce",
          info_hash: id("s"),
          peer_id: id("p"),
          offers: [{ offer_id: id("o"), offer: 1 }],
        },
        { action: "announce", info_hash: id("s"), peer_id: id("p"), event: "stopped" },
      ],
      done: '"interval":30',
    },
  ],
  "GET /peerjs/:space/peerjs": [
    { writes: true, say: [{ type: "OFFER", dst: "A", payload: "own" }], done: "own" },
  ],
  "GET /dcp/:vault/ws": [
    { writes: true, say: [{ type: "register", payload: {} }], done: "Bad registration" },
  ],
  "GET /dcp/:vault/ws-client": [
    { writes: true, say: [{ type: "request", payload: {} }], done: "Bad request" },
  ],
};

/** And the same for the routes that take a packet. */
const PACKETS = [
  [send, { writes: true }],
  [publish, { writes: true, feed: "w" }],
];

/** These are refused by the room, and not by the Worker. */
const REVOKED = {
  "from before a revocation": [await sign({ ...good, iat: soon - 7200 }, SECRET), "revoked"],
  "with no iat, after a revocation": [await sign({ ...good, iat: undefined }, SECRET), "revoked"],
};

/** The first refusal that is logged, or nothing once `isDone` holds. Not every protocol tells its client. */
async function outcomeOf(start) {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  const refusal = () =>
    warn.mock.calls
      .map(([{ code }]) => code)
      .find((code) => /unauthorized|expired|forbidden|revoked/i.test(code));
  const { isDone, close } = await start();
  await vi.waitUntil(() => refusal() || isDone(), { interval: 1, timeout: 30_000 });
  const code = refusal();
  close?.();
  warn.mockRestore();
  // DCP has one code for whatever it forbids.
  return code === "RELAY_UNAUTHORIZED" ? "forbidden" : code;
}

function callRoute(route, { query = "", headers, body }, token) {
  const [method, pattern] = route.split(" ");
  const path = pattern.replace(/:\w+/g, ROOM).replace("*", "") + query;
  const authorization = token && { Authorization: `Bearer ${token}` };
  return call(
    path,
    { method, body, headers: { ...headers, ...authorization } },
    { ...CLOSED, ...VAPID, PEERJS_LIST_PEERS: "on" },
  );
}

async function crossWithTokens(needs, start) {
  for (const [name, [token, code, applies = () => true]] of Object.entries({
    ...TOKENS,
    ...REVOKED,
  }))
    expect(await outcomeOf(() => start(token)), name).toBe(applies(needs) ? code : undefined);
}

test("every socket's route has its operations", () => {
  const sockets = Object.keys(GUARDED).filter((name) => [GUARDED[name]].flat()[0].headers?.Upgrade);
  expect(new Set(Object.keys(OPERATIONS))).toEqual(new Set(sockets));
});

test.for(Object.entries(OPERATIONS).flatMap(([route, all]) => all.map((each) => [route, each])))(
  "on %s, an operation takes the right token (%#)",
  ([route, { say, done, ...needs }]) => {
    const [request] = [GUARDED[route]].flat();
    return crossWithTokens({ ...request, ...needs }, async (token) => {
      const { webSocket } = await callRoute(route, request, token);
      let heard = "";
      if (!webSocket) return { isDone: () => false };
      webSocket.binaryType = "arraybuffer";
      webSocket.addEventListener("message", ({ data }) => {
        heard += typeof data === "string" ? data : new TextDecoder().decode(data);
      });
      webSocket.accept();
      for (const frame of say) webSocket.send(encodeValue(anew(frame)));
      return { isDone: () => heard.includes(done), close: () => webSocket.close(1000) };
    });
  },
);

test.for(["last", "resend"].flatMap((route) => PACKETS.map((each) => [route, ...each])))(
  "a frame in /%s takes the right token (%#)",
  ([route, frame, needs]) =>
    crossWithTokens({ as: true, ...needs }, async (token) => {
      const body = encodeValue({ hello, packet: encodeValue(anew([frame])) });
      await callRoute(`POST /v1/rooms/:room/${route}`, { body }, token);
      return { isDone: () => true };
    }),
);

// A session's later requests need its key, which ended with it. The rest reach no room.
const NO_ROOM = /\/(send|polls?|ice|code|redeem|id|:address)$|^GET \/peerjs\/:space$/;

test.for(Object.keys(GUARDED).filter((route) => !OPERATIONS[route] && !NO_ROOM.test(route)))(
  "%s refuses a revoked token",
  async (route) => {
    for (const request of [GUARDED[route]].flat()) {
      for (const [token] of Object.values(REVOKED)) {
        const start = () => callRoute(route, request, token).then(() => ({ isDone: () => true }));
        expect(await outcomeOf(start)).toBe("revoked");
      }
    }
  },
);

test.for(guarded.filter((route) => /^(POST|PUT)/.test(route)))(
  "%s refuses a caller with no token before it reads the body",
  async (route) => {
    let read = false;
    const body = new ReadableStream({ pull: () => (read = true) }, { highWaterMark: 0 });
    const request = { ...[GUARDED[nameOf(route)]].flat()[0], body };
    const code = await refusalOf(route, request, undefined, { AUTH_SECRET: SECRET });
    expect([code, read]).toEqual(["unauthorized", false]);
  },
);

test("each of the polls that share a request needs a token for its own room and id", async () => {
  const token = TOKENS.right[0];
  const polls = [
    { room: "other", session: "key A", n: 1 },
    { room: ROOM, session: "key B", n: 1, token },
    { room: ROOM, session: "key A", n: 1, token: "false" },
    { room: ROOM, session: "key A", n: 1, token },
  ];
  const init = {
    method: "POST",
    body: encodeValue(polls),
    headers: { Authorization: `Bearer ${token}` },
  };
  const answers = await (
    await call(`/v1/rooms/${ROOM}/polls`, init, { AUTH_SECRET: SECRET })
  ).json();
  expect(answers.map(({ error }) => error.code)).toEqual([
    "forbidden",
    "forbidden",
    "unauthorized",
    "session_lost",
  ]);
});

test("JSON that would take many times its size in memory is refused unparsed", async () => {
  const parse = vi.spyOn(JSON, "parse");
  const body = `[${'{"34":{}},'.repeat(300_000)}0]`;
  const response = await call("/v1/rooms/x/send", { method: "POST", body });
  const socket = await connect("x", { id: "a" });
  socket.webSocket.send(body);
  await expect.poll(() => socket.of("error")).toMatchObject([{ code: "bad_frame" }]);
  expect([response.status, parse.mock.calls.some(([text]) => text === body)]).toEqual([400, false]);
  parse.mockRestore();
});

test.for(routes.filter((route) => ADMIN.test(route)))(
  "%s needs ADMIN_TOKEN, and is absent without it",
  async (route) => {
    const ADMIN_TOKEN = `the operator's own: ${SECRET}`;
    const status = async (token, variables) => {
      const [method, pattern] = route.split(" ");
      const headers = token ? { Authorization: `Bearer ${token}` } : {};
      await call(`/v1/rooms/${ROOM}/feed`, { method: "POST", body: "to be deleted" });
      const seq = (await (await call(`/v1/rooms/${ROOM}/feed?last=1`)).json()).entries[0].seq;
      return (
        await call(
          pattern.replace(":seq", seq).replace(/:\w+/g, ROOM),
          { method, headers },
          variables,
        )
      ).status;
    };
    const variables = { ADMIN_TOKEN, AUTH_SECRET: SECRET };
    for (const token of [undefined, TOKENS.right[0], SECRET, `${ADMIN_TOKEN}x`]) {
      expect(await status(token, variables)).toBe(401);
    }
    expect(await status(ADMIN_TOKEN, variables)).toBeLessThan(300);
    expect([await status(undefined, {}), await status(ADMIN_TOKEN, {})]).toEqual([404, 404]);
    expect(await status("short", { ADMIN_TOKEN: "short" })).toBe(500);
  },
);
