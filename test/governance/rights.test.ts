// The `feeds` claim, lists of rooms, and what `authorize` may give.
import { describe, expect } from "vitest";
import { createCode, joinRoom, openFeed, publish, redeemCode } from "../../client/index.ts";
import { dataOf, follow } from "../feeds/support.ts";
import { importReleased, releasedPath } from "../released/index.ts";
import { test as base, collect, failureOf, forFile, range, SECRET } from "../support/fixtures.ts";
import { mixedWorker, startServer } from "../support/server.ts";
import { batch, openNative, openSocket } from "../support/sockets.ts";
import { ownWorker, tokenFor } from "./support.ts";

const AUTHORIZE = `{ authorize: (_, c) => JSON.parse(c.req.header("X-Login") ?? "true") }`;
const test = base.extend({
  server: forFile(() => startServer({ AUTH_SECRET: SECRET }, ownWorker("", AUTHORIZE))),
  tokenless: forFile(() => startServer({}, ownWorker("", AUTHORIZE))),
});
const codeOf = (work) =>
  Promise.try(work).then(
    () => "ok",
    ({ code }) => code,
  );

const FEEDS = {
  general: "rw",
  news: "r",
  inbox: "w",
  "dm:ann:*": "rw",
  "dm:*:ann": "r",
  "dm:bo:*": "w",
  "a*a": "r",
  "Jose\u0301": "r",
};
const LETTERS = {
  general: "rw",
  news: "r",
  inbox: "w",
  "dm:ann:bo": "rw",
  "dm:bo:ann": "rw",
  "dm:cy:ann": "r",
  "dm:cy:dee": "",
  "dm:ann": "",
  generals: "",
  a: "",
  aa: "r",
  "Jos\u00e9": "r",
  constructor: "",
  "": "",
};

describe.for([{}, { WebSocket: null }])("a `feeds` claim (%j)", (via) => {
  test("gives each label the letters of all patterns that match it, on every route", async ({
    server,
    join,
    lobby,
  }) => {
    const token = await tokenFor({ sub: "ann", feeds: FEEDS });
    const room = await join(server, undefined, { user: "ann", token, ...via });
    for (const [label, letters] of Object.entries(LETTERS)) {
      const feed = openFeed(room, { label });
      const url = `${server.url}/t/${token}/v1/rooms/${lobby}/feed?label=${encodeURIComponent(label)}`;
      const status = async (init) => ((await fetch(url, init)).ok ? "ok" : "forbidden");
      const outcomes = {
        r: [await codeOf(() => feed.history()), await status()],
        w: [
          await codeOf(() => feed.publish(1)),
          await codeOf(() => publish(server.url, lobby, 1, { label, token })),
          await status({ method: "POST", body: "1" }),
        ],
      };
      for (const [letter, codes] of Object.entries(outcomes))
        expect(new Set(codes), `${letter} ${label}`).toEqual(
          new Set([letters.includes(letter) ? "ok" : "forbidden"]),
        );
    }
  });

  test("leaves mail, and a user's reading of their own feeds, alone", async ({ server, join }) => {
    const enter = async (user, feeds) =>
      join(server, user, { user, token: await tokenFor({ sub: user, feeds }), ...via });
    const [ann, bo] = [await enter("ann", {}), await enter("bo", { alerts: "rw" })];
    const mail = collect(bo.onMessage);
    await ann.send("bo", "hello");
    await openFeed(bo, { user: "ann", label: "alerts" }).publish("for ann");
    expect(dataOf(await openFeed(ann, { user: "ann", label: "alerts" }).history())).toEqual([
      "for ann",
    ]);
    for (const refused of [
      () => openFeed(bo, { user: "ann", label: "alerts" }).history(),
      () => openFeed(bo, { user: "ann" }).publish(1),
      () => openFeed(ann, { user: "ann", label: "alerts" }).publish(1),
    ])
      expect(await codeOf(refused)).toBe("forbidden");
    await expect.poll(() => mail).toEqual(["hello"]);
  });

  test("that changes applies to open subscriptions at once, and outlives hibernation", async ({
    server,
    join,
    lobby,
  }) => {
    const room = await join(server, undefined, {
      token: await tokenFor({ feeds: { "*": "r" } }),
      ...via,
    });
    const [kept, lost] = ["kept", "lost"].map((label) => follow(openFeed(room, { label })));
    await room.setToken(await tokenFor({ feeds: { kept: "rw" } }));
    await expect.poll(() => lost.events).toEqual([{ code: "forbidden" }]);
    if (!("WebSocket" in via)) await server.evict(`room:${lobby}`);
    const token = await tokenFor();
    for (const label of ["lost", "kept"]) await publish(server.url, lobby, label, { label, token });
    await expect.poll(() => kept.events).toEqual(["kept"]);
    expect(lost.events).toEqual([{ code: "forbidden" }]);
    expect(await codeOf(() => openFeed(room, { label: "lost" }).history())).toBe("forbidden");
    expect(await codeOf(() => openFeed(room, { label: "kept" }).publish(1))).toBe("ok");
  });
});

test("the longest claim fits a socket's attachment beside the longest meta and many subscriptions", async ({
  serve,
  own,
}) => {
  const server = await serve({ AUTH_SECRET: SECRET, MAX_META_BYTES: 4096, MAX_SUBSCRIPTIONS: 128 });
  const feeds = Object.fromEntries([["*", "r"], ...range(310).map((n) => [`ő${n}`, "rw"])]);
  const user = "ő".padEnd(255, "u");
  const headers = {
    Authorization: `Bearer ${await tokenFor({ sub: user, feeds })}`,
    Origin: `https://${"o".repeat(250)}`,
  };
  const line = own(
    await openNative(
      server,
      "r",
      { id: user, user, meta: new TextEncoder().encode(`"${"m".repeat(4090)}"`) },
      { headers },
    ),
  );
  line.say(
    ...range(128).map((tag) => ({ type: "subscribe", tag, feed: { label: `${tag}`.padEnd(30) } })),
  );
  await expect.poll(() => line.of("position").length + line.of("unsubscribed").length).toBe(128);
  await server.evict("room:r");
  await publish(server.url, "r", 1, { label: "0".padEnd(30), token: await tokenFor() });
  await expect.poll(() => line.of("entries")).toHaveLength(1);
});

test("what was stored is confirmed, also once the right to write is gone", async ({
  server,
  own,
  lobby,
}) => {
  for (const claims of [{}, { feeds: {} }, { readOnly: true }]) {
    const headers = { Authorization: `Bearer ${await tokenFor(claims)}` };
    const line = own(await openNative(server, lobby, { secret: "s", client: "same" }, { headers }));
    expect(
      await line.ask("published", { type: "publish", feed: {}, n: 1, batch: batch("x") }),
    ).toMatchObject([{ seq: 1 }]);
  }
});

test("`room` may be a list, for codes too", async ({ server, own }) => {
  const token = await tokenFor({ room: ["lobby", "team/*"] });
  const enter = (name) => codeOf(async () => own(await joinRoom(server.url, name, { token })));
  expect(await Promise.all(["lobby", "team/7", "lobby2", "team"].map(enter))).toEqual([
    "ok",
    "ok",
    "forbidden",
    "forbidden",
  ]);
  const { code, room } = await createCode(server.url, { token });
  expect(room).toMatch(/^team\/./);
  expect(
    await codeOf(async () =>
      redeemCode(server.url, code, { token: await tokenFor({ room: ["a", "b*"] }) }),
    ),
  ).toBe("bad_code");
  expect(await redeemCode(server.url, code, { token })).toMatchObject({ room });
});

test.for([
  [{ room: [] }, /room/],
  [{ room: ["a", 7] }, /room/],
  [{ feeds: ["general"] }, /must be an object/],
  [{ feeds: { "*:*": "r" } }, /only one \*/],
  [{ feeds: { a: "read" } }, /letters/],
  [{ feeds: { ["a".repeat(5000)]: "r" } }, /4096 bytes/],
])("createToken refuses bad claims by name (%#)", async ([claims, cause]) => {
  expect((await failureOf(tokenFor(claims))).message).toMatch(cause);
});

describe("what authorize gives", () => {
  async function tryWith(server, login, path, { token, method, origin } = {}) {
    const headers = { "X-Login": JSON.stringify(login), ...(origin && { Origin: origin }) };
    if (token) headers.Authorization = `Bearer ${token}`;
    const response = await fetch(`${server.url}/v1/rooms/r/${path}`, { method, headers });
    return response.ok ? "ok" : (await response.json()).error.code;
  }
  const ann = { allow: true, sub: "ann" };

  test.for([
    [ann, "feed?user=ann", "GET", "ok"],
    [ann, "feed?user=bo", "GET", "forbidden"],
    [ann, "mail?id=bo", "GET", "forbidden"],
    [{ allow: true }, "feed?user=ann", "GET", "forbidden"],
    [{ allow: true, sub: null }, "feed", "GET", "ok"],
    [{ allow: false, sub: "ann" }, "feed", "GET", "forbidden"],
    [{ allow: "yes" }, "feed", "GET", "forbidden"],
    [{ ...ann, readOnly: true }, "feed", "POST", "forbidden"],
    [{ ...ann, feeds: { news: "r" } }, "feed?label=news", "GET", "ok"],
    [{ ...ann, feeds: { news: "r" } }, "feed?label=news", "POST", "forbidden"],
    [{ ...ann, feeds: { news: "r" } }, "feed", "GET", "forbidden"],
    [{ ...ann, feeds: "r" }, "feed", "GET", "bad_setting"],
    [{ ...ann, room: "other" }, "feed", "GET", "bad_setting"],
  ])("%j, for %s by %s, is %s", async ([login, path, method, expected], { tokenless }) => {
    expect(await tryWith(tokenless, login, path, { method })).toBe(expected);
  });

  test.for([
    [{ sub: "bo" }, ann, "feed?user=ann", "GET"],
    [{ sub: "bo" }, ann, "feed?user=bo", "GET"],
    [{}, ann, "feed?user=ann", "GET"],
    [{ readOnly: true }, { allow: true, readOnly: false }, "feed", "POST"],
    [{ feeds: { a: "r" } }, { allow: true, feeds: { "*": "rw" } }, "feed?label=b", "GET"],
    [{ feeds: { "*": "rw" } }, { allow: true, feeds: { a: "r" } }, "feed?label=b", "GET"],
  ])("does not widen the token %j (%#)", async ([claims, login, path, method], { server }) => {
    const token = await tokenFor(claims);
    expect(await tryWith(server, login, path, { token, method })).toBe("forbidden");
    expect(await tryWith(server, { allow: true }, "feed?label=a", { token })).toBe("ok");
  });

  test("holds for a socket, and for other projects' ids", async ({ tokenless, own }) => {
    const headers = { "X-Login": JSON.stringify({ ...ann, feeds: { news: "r" } }) };
    const enter = async (hello) => own(await openNative(tokenless, "r", hello, { headers }));
    expect((await enter({ secret: "s", user: "bo" })).welcome.code).toBe("forbidden");
    const line = await enter({ secret: "s", user: "ann" });
    expect(await line.ask("unsubscribed", { type: "subscribe", tag: 1, feed: {} })).toMatchObject([
      { code: "forbidden" },
    ]);
    const peer = own(
      await openSocket(`${tokenless.ws}/peerjs/s/peerjs?key=k&id=bo&token=t`, { headers }),
    );
    expect((await peer.closed).reason).toBe("forbidden");
    const uni = own(await openSocket(`${tokenless.ws}/uniwrtc/s`, { headers }));
    uni.say({ type: "set-id", customId: "bob" });
    await expect.poll(() => uni.of("error")).toMatchObject([{ code: "forbidden" }]);
  });

  test("a login with no token is for the deployment's own pages, and those that are listed", async ({
    serve,
    tokenless,
    server,
  }) => {
    const origin = "https://app.example";
    expect(await tryWith(tokenless, ann, "feed", { origin })).toBe("origin_not_allowed");
    const headers = { "X-Login": JSON.stringify(ann), "Sec-Fetch-Site": "cross-site" };
    expect((await fetch(`${tokenless.url}/v1/rooms/r/mail?id=ann`, { headers })).status).toBe(403);
    // A token that nothing has checked counts as none.
    expect(await tryWith(tokenless, ann, "feed", { origin, token: "x" })).toBe(
      "origin_not_allowed",
    );
    expect(await tryWith(tokenless, ann, "feed", { origin: tokenless.url })).toBe("ok");
    expect(await tryWith(tokenless, true, "feed", { origin })).toBe("ok");
    expect(
      await tryWith(server, ann, "feed", { origin, token: await tokenFor({ sub: "ann" }) }),
    ).toBe("ok");
    const listed = await serve({ ALLOWED_ORIGINS: origin }, ownWorker("", AUTHORIZE));
    expect(await tryWith(listed, ann, "feed", { origin })).toBe("ok");
  });
});

test("a released client is held to the claim", async ({ server, own }) => {
  const released = await importReleased("0.2", "client/index.ts");
  const room = own(
    await released.joinRoom(server.url, "r", { token: await tokenFor({ feeds: { a: "w" } }) }),
  );
  room.onError(() => {});
  const feed = released.openFeed(room, { label: "a" });
  expect([await codeOf(() => feed.publish(1)), await codeOf(() => feed.history())]).toEqual([
    "ok",
    "forbidden",
  ]);
});

test("an object of 0.2 cannot enforce the claim, so its holder is kept trying", async ({
  serve,
}) => {
  const entry = mixedWorker("./worker/index.ts", releasedPath("0.2", "worker/index.ts"));
  const { url } = await serve({ AUTH_SECRET: SECRET }, { entry });
  const options = { token: await tokenFor({ feeds: {} }), timeoutMs: 1000 };
  const failures = await Promise.all([
    failureOf(joinRoom(url, "r", options)),
    failureOf(joinRoom(url, "r", { ...options, WebSocket: null })),
    failureOf(publish(url, "r", 1, options)),
  ]);
  for (const { message } of failures) expect(message).toMatch("being upgraded");
  expect((await fetch(`${url}/t/${options.token}/v1/rooms/r/feed`)).status).toBe(500);
});

describe("another's id", () => {
  const id = (text) => text.padEnd(20, ".");
  const announce = (more) => ({
    action: "announce",
    info_hash: id("swarm"),
    peer_id: id("ann"),
    ...more,
  });

  test.for([{ readOnly: true }, { readOnly: true, sub: "ann" }, { sub: "bo" }, {}])(
    "at the tracker is refused to %j",
    async (claims, { server, lobby, own }) => {
      const open = async (claims) =>
        own(await openSocket(`${server.ws}/t/${await tokenFor(claims)}/tracker/${lobby}`));
      const [ann, intruder, caller] = [
        await open({ sub: "ann" }),
        await open(claims),
        await open({}),
      ];
      ann.say(announce());
      await expect.poll(() => ann.frames).toHaveLength(1);
      intruder.say(announce());
      await expect.poll(() => intruder.frames[0]?.["failure reason"]).toMatch(/^forbidden/);
      caller.say(announce({ peer_id: id("cy"), offers: [{ offer_id: id("1"), offer: "sdp" }] }));
      await expect.poll(() => ann.frames.at(-1).offer).toBe("sdp");
      // Its own holder takes it back on a new socket.
      const again = await open({ sub: "ann" });
      again.say(announce());
      await expect.poll(() => again.frames).toMatchObject([{ incomplete: 2 }]);
    },
  );

  test("at PeerJS is refused to a token that is read-only, or names somebody else", async ({
    server,
    lobby,
    own,
  }) => {
    const base = async (claims) => `/t/${await tokenFor(claims)}/peerjs/${lobby}/peerjs`;
    const assigned = async (claims) =>
      (await fetch(`${server.url}${await base(claims)}/id`)).text();
    const [anns, viewers] = [await assigned({ sub: "ann" }), await assigned({ readOnly: true })];
    const cases = [
      [{ readOnly: true }, "ann", "ERROR"],
      [{ readOnly: true }, anns, "ERROR"],
      [{ readOnly: true }, await assigned({}), "ERROR"],
      [{ sub: "bo" }, anns, "ERROR"],
      [{ sub: "bo" }, `~${"a".repeat(32)}`, "ERROR"],
      [{ sub: "ann" }, anns, "OPEN"],
      [{ readOnly: true }, viewers, "OPEN"],
    ];
    const firsts = cases.map(async ([claims, id]) => {
      const line = own(
        await openSocket(`${server.ws}${await base(claims)}?key=k&token=t&id=${id}`),
      );
      await expect.poll(() => line.frames).not.toEqual([]);
      return line.frames[0].type;
    });
    expect(await Promise.all(firsts)).toEqual(cases.map(([, , type]) => type));
  });
});

test("coturn's credentials have a user for each holder, which does not name it", async ({
  serve,
}) => {
  const { url } = await serve({
    AUTH_SECRET: SECRET,
    TURN_URLS: "turn:127.0.0.1:3478",
    TURN_SECRET: SECRET,
  });
  const userOf = async (sub) => {
    const { iceServers } = await (await fetch(`${url}/t/${await tokenFor({ sub })}/v1/ice`)).json();
    return /^\d+:([\da-f]{20})$/.exec(iceServers[0].username)[1];
  };
  const users = await Promise.all(["ann", "ann", "bo", undefined].map(userOf));
  expect([users[0] === users[1], new Set(users).size]).toEqual([true, 3]);
});
