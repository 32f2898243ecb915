import { expect } from "vitest";
import { createCode, joinRoom, redeemCode } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { failureOf, range, SECRET, sleep, test } from "../support/fixtures.ts";

const redeem = ({ url }, body) =>
  fetch(`${url}/rendezvous/redeem`, { method: "POST", body: JSON.stringify(body) });

test("a code has eight clear characters, and leads to its room however it is typed", async ({
  server,
}) => {
  for (const typed of [
    (code) => code,
    (code) => ` ${code.toLowerCase()}\n`,
    (code) => `${code.slice(0, 4)}-${code.slice(4)}`,
    (code) => `\u200e${code.slice(0, 4)}\u00a0\u2013 ${code.slice(4)}`,
    (code) => code.replace(/./g, (char) => String.fromCharCode(char.charCodeAt(0) + 0xfee0)),
  ]) {
    const { code, room, expiresAt } = await createCode(server.url);
    expect(code).toMatch(/^[^01BILOSUZ\W_a-z]{8}$/);
    expect(Math.round((expiresAt - Date.now()) / 60_000)).toBe(10);
    expect(await redeemCode(server.url, typed(code))).toEqual({ room, expiresAt });
  }
});

test("of redeemers that race, exactly one wins, after a restart too", async ({ serve }) => {
  const server = await serve();
  const { code, room } = await createCode(server.url);
  await server.restart();
  const results = await Promise.allSettled(range(30).map(() => redeemCode(server.url, code)));
  expect(results.flatMap(({ value }) => value?.room ?? [])).toEqual([room]);
  await server.restart();
  expect(await failureOf(redeemCode(server.url, code))).toMatchObject({ code: "bad_code" });
});

test("unknown, used and expired codes get the same answer, in NoisyTransfer's shapes", async ({
  server,
  serve,
}) => {
  const brief = await serve({ CODE_TTL_SECONDS: 1 });
  const expired = await createCode(brief.url);
  const made = await (await fetch(`${server.url}/rendezvous/code`, { method: "POST" })).json();
  expect(made.appID).toMatch(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
  expect(new Date(made.expiresAt).toISOString()).toBe(made.expiresAt);
  expect(await (await redeem(server, made)).json()).toEqual({
    appID: made.appID,
    expiresAt: made.expiresAt,
  });
  await sleep(expired.expiresAt - Date.now() + 5);

  const answers = [];
  for (const [at, code] of [
    [server, made.code],
    [server, "ACDEFGHJ"],
    [server, "0000"],
    [brief, expired.code],
  ]) {
    const response = await redeem(at, { code });
    answers.push([response.status, await response.text()]);
  }
  expect(answers).toEqual(range(4).map(() => [410, answers[0][1]]));
  for (const body of [null, {}, { code: 1 }]) expect((await redeem(server, body)).status).toBe(400);
});

test("guessing is rate-limited, and leaves other requests alone", async ({ serve }) => {
  const server = await serve({ ADDRESS_GUESSES_PER_MINUTE: 5 });
  // The window may turn once meanwhile, which lets twice the limit through.
  const errors = await Promise.all(
    range(11).map(() => failureOf(redeemCode(server.url, "ACDEFGHJ"))),
  );
  expect(errors.find(({ code }) => code === "rate_limited").message).toContain(
    "ADDRESS_GUESSES_PER_MINUTE",
  );
  expect((await createCode(server.url)).code).toHaveLength(8);
});

test("with tokens, a code leads to a room that the token covers, and only such a token redeems it", async ({
  serve,
  own,
}) => {
  const { url } = await serve({ AUTH_SECRET: SECRET });
  const [token, other] = await Promise.all(
    ["team/*", "other/*"].map((room) => createToken(SECRET, { room })),
  );
  const { code } = await createCode(url, { token });
  expect(await failureOf(redeemCode(url, code, { token: other }))).toMatchObject({
    code: "bad_code",
  });
  const { room } = await redeemCode(url, code, { token });
  expect(own(await joinRoom(url, room, { token })).isConnected).toBe(true);
  const exact = await createToken(SECRET, { room: "naïve 部屋 $&" });
  const made = await createCode(url, { token: exact });
  expect((await redeemCode(url, made.code, { token: exact })).room).toBe("naïve 部屋 $&");
});

test.for(["null", "{}"])("an answer of %s from something else is a coded error", async (body) => {
  const fetch = async () => new Response(body);
  expect(await failureOf(createCode("http://127.0.0.1", { fetch }))).toMatchObject({
    code: "network",
  });
});
