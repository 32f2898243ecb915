// A login provider's tokens, against a key server on loopback. And the causes of refusals.
import { exportJWK, exportSPKI, generateKeyPair, SignJWT } from "jose";
import { expect } from "vitest";
import { joinRoom, openFeed } from "../../client/index.ts";
import { test as base, collect, range, SECRET, sleep } from "../support/fixtures.ts";
import { startReceiver, tokenFor } from "./support.ts";

const ISSUER = "https://login.example/";
const bytes = (text) => new TextEncoder().encode(text);

async function newKey(alg, kid) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  return { alg, kid, publicKey, privateKey, jwk: { ...(await exportJWK(publicKey)), alg, kid } };
}
const [rsa, ec, next] = await Promise.all([
  newKey("RS256", "1"),
  newKey("ES256", "2"),
  newKey("ES256", "3"),
]);

const sign = ({ alg, kid, privateKey, typ }, claims) =>
  new SignJWT({ iss: ISSUER, aud: "app", sub: "ann", exp: Date.now() / 1000 + 600, ...claims })
    .setProtectedHeader({ alg, kid, typ })
    .sign(privateKey);

const test = base.extend({
  provider: async ({ own }, use) => {
    const provider = Object.assign(own(await startReceiver()), { keys: [rsa, ec] });
    provider.serve = () => [200, {}, JSON.stringify({ keys: provider.keys.map(({ jwk }) => jwk) })];
    await use(Object.assign(provider, { answer: provider.serve }));
  },
  /** Gives the server, whose `judge` says "ok" or why a token is refused. */
  start: ({ provider, serve }, use) =>
    use(async (variables) => {
      const server = await serve({
        AUTH_JWKS_URL: `${provider.url}/keys`,
        AUTH_JWKS_ISSUER: ISSUER,
        AUTH_JWKS_AUDIENCE: "app",
        AUTH_DEFAULT_CLAIMS:
          '{"room":["lobby","user/{sub}","home/{sub}/*"],"feeds":{"dm:{sub}:*":"rw"}}',
        ...variables,
      });
      server.judge = async (token, room = "lobby", path = "presence") => {
        const headers = token ? { Authorization: `Bearer ${await token}` } : {};
        const response = await fetch(`${server.url}/v1/rooms/${encodeURIComponent(room)}/${path}`, {
          headers,
        });
        const { error } = await response.json();
        return error ? `${error.code}: ${error.message}` : "ok";
      };
      return server;
    }),
});

test("its tokens are accepted beside AUTH_SECRET's, and each refusal names its cause", async ({
  start,
  provider,
}) => {
  const { judge } = await start({ AUTH_SECRET: SECRET, AUTH_SECRET_PREVIOUS: `old ${SECRET}` });
  const hs256 = (secret, more) => ({ alg: "HS256", privateKey: bytes(secret), ...more });
  const room = "lobby";
  const cases = [
    [sign(rsa), /^ok/],
    [sign({ ...ec, typ: "at+jwt" }, { aud: ["other", "app"] }), /^ok/],
    [sign({ ...ec, kid: undefined }), /^ok/],
    [tokenFor(), /^ok/],
    [sign(hs256(SECRET, { typ: "at+jwt" }), { room }), /^ok/],
    [sign(hs256(`old ${SECRET}`), { room }), /^ok/],
    [sign(hs256(SECRET), { room, exp: 253_402_300_799 }), /^ok/],
    [undefined, /needs a token/],
    ["opaque", /not a JWT/],
    [sign(hs256(SECRET)), /at room/],
    [sign(hs256(`other ${SECRET}`), { room }), /signed with the server's AUTH_SECRET/],
    [
      sign(hs256(await exportSPKI(rsa.publicKey), { kid: "1" }), { room }),
      /signed with the server's AUTH_SECRET/,
    ],
    [sign({ ...hs256(SECRET), alg: "HS512" }, { room }), /algorithm is HS512/],
    [sign({ ...ec, kid: "1" }), /not among those at AUTH_JWKS_URL for its algorithm/],
    [sign({ ...next, kid: "2" }), /signature/],
    [sign(rsa, { iss: "https://login.example" }), /AUTH_JWKS_ISSUER/],
    [sign(rsa, { aud: "other" }), /AUTH_JWKS_AUDIENCE/],
    [sign(rsa, { exp: Date.now() + 60_000 }), /^unauthorized.*`exp` is in milliseconds/],
    [sign(hs256(SECRET), { room, exp: Date.now() }), /^unauthorized.*`exp` is in milliseconds/],
    [sign(rsa, { nbf: Date.now() }), /`nbf` is in milliseconds/],
    [sign(rsa, { exp: undefined }), /at exp/],
    [sign(rsa, { exp: 1 }), /^token_expired/],
    [sign(rsa, { feeds: { a: "x" } }), /^unauthorized.*letters/],
    [sign(rsa, { room: "elsewhere" }), /^forbidden.*another room/],
  ];
  const verdicts = await Promise.all(cases.map(([token]) => judge(token)));
  expect(verdicts).toEqual(cases.map(([, cause]) => expect.stringMatching(cause)));
  expect(provider.requests.length).toBeLessThanOrEqual(2);
});

test("with a provider alone, tokens are required, and its public key is no secret", async ({
  start,
}) => {
  const { judge } = await start({ AUTH_DEFAULT_CLAIMS: "" });
  const privateKey = bytes(await exportSPKI(rsa.publicKey));
  expect(await judge()).toMatch(/needs a token/);
  expect(await judge(sign({ alg: "HS256", kid: "1", privateKey }, { room: "*" }))).toMatch(
    /algorithm is HS256, and the server takes RS256 or ES256/,
  );
  expect(await judge(sign(rsa))).toMatch(/AUTH_DEFAULT_CLAIMS/);
  expect(await judge(sign(rsa, { room: "*" }))).toBe("ok");
});

test("no user's default claims cover another's", async ({ start }) => {
  const { judge } = await start();
  const cases = [
    ["ann", "user/ann", "presence", "ok"],
    ["ann", "user/bo", "presence", "forbidden"],
    ["*", "user/bo", "presence", "forbidden"],
    ["*", "user/%2A", "presence", "ok"],
    ["%2A", "user/%2A", "presence", "forbidden"],
    ["ann", "home/ann%2Fx/1", "presence", "forbidden"],
    ["ann/x", "home/ann/x/1", "presence", "forbidden"],
    ["$&", "user/$&", "presence", "ok"],
    [undefined, "user/{sub}", "presence", "forbidden"],
    [undefined, "lobby", "feed?label=dm::x", "forbidden"],
    ["ann", "lobby", "feed?label=dm:ann:bo", "ok"],
    ["ann:bo", "lobby", "feed?label=dm:ann:bo:cy", "forbidden"],
  ];
  for (const [sub, room, path, code] of cases)
    expect(await judge(sign(ec, { sub }), room, path), `${sub} ${room}`).toMatch(
      new RegExp(`^${code}`),
    );
});

test("a new key works at once, and unknown ones do not each fetch", async ({ start, provider }) => {
  const { judge } = await start();
  expect(new Set(await Promise.all(range(30).map(() => judge(sign(ec)))))).toEqual(new Set(["ok"]));
  expect(provider.requests).toHaveLength(1);
  provider.keys = [next];
  expect(new Set(await Promise.all(range(10).map(() => judge(sign(next)))))).toEqual(
    new Set(["ok"]),
  );
  for (const n of range(20))
    expect(await judge(sign({ ...next, kid: `x${n}` }))).toMatch(/^unauthorized/);
  expect(await judge(sign(ec))).toMatch(/^unauthorized/);
  expect(provider.requests).toHaveLength(2);
});

test("a key that is withdrawn stops working, and known ones outlast an outage", async ({
  start,
  provider,
}) => {
  const { judge } = await start({ SIGNALBOX_TIME_SCALE: 0.004 });
  await expect.poll(() => judge(sign(ec))).toBe("ok");
  provider.answer = () => 503;
  await expect
    .poll(async () => [await judge(sign(ec)), provider.requests.at(-1).status])
    .toEqual(["ok", 503]);
  expect(await judge(sign(next))).toMatch(/^internal/);
  Object.assign(provider, { keys: [rsa], answer: provider.serve });
  await expect.poll(() => judge(sign(ec))).toMatch(/^unauthorized/);
});

test.for([
  [503, /answers 503/],
  ["hang", /does not answer in time/],
  [[302, { Location: "/elsewhere" }], /answers 302/],
  [[200, {}, "<html>"], /no JSON Web Key Set/],
])(
  "while its key server answers %j, a client keeps trying",
  async ([answer, cause], { start, provider, own }) => {
    provider.answer = () => answer;
    const server = await start({ SIGNALBOX_TIME_SCALE: 0.2 });
    expect(await server.judge(sign(ec))).toMatch(/^internal.*AUTH_JWKS_URL/);
    expect((await (await fetch(`${server.url}/healthz/provider`)).json()).error.message).toMatch(
      cause,
    );
    const joining = joinRoom(server.url, "lobby", {
      user: "ann",
      token: await sign(ec),
      timeoutMs: 60_000,
    });
    await sleep(300);
    provider.answer = provider.serve;
    const room = own(await joining);
    const errors = collect(room.onError);
    await openFeed(room, { label: "dm:ann:bo" }).publish("in");
    expect([errors, provider.requests.filter(({ path }) => path !== "/keys")]).toEqual([[], []]);
  },
);
