import { expect, test } from "vitest";
import { createToken } from "../../client/token.ts";
import { readLimits } from "../../durable-objects/shared/settings.ts";
import { call, SECRET } from "./support.ts";

const preflight = (Origin, ALLOWED_ORIGINS) =>
  call(
    `/${"a".repeat(96)}`,
    { method: "OPTIONS", headers: { Origin, "Access-Control-Request-Method": "PUT" } },
    { ALLOWED_ORIGINS },
  );

test.for([
  "https://app.example",
  " HTTPS://App.Example/ , ",
  "https://other.example,https://app.example:443",
  "https://other.example\r\nhttps://app.example",
  '"https://app.example"',
  "\ufeffhttps://app.example\u00a0",
  { list: ["https://other.example", "https://app.example"] },
])("ALLOWED_ORIGINS as %j works", async (given) => {
  const allowed = async (origin) =>
    (await preflight(origin, given.list ?? given)).headers.get("Access-Control-Allow-Origin");
  expect(await allowed("https://app.example")).toBe("https://app.example");
  for (const origin of ["http://app.example", "https://app.example:8443", "null"])
    expect(await allowed(origin)).toBeNull();
});

test.for([1000, "1000", " 1000\n", "1_000", '"1000"'])("a number as %j works", (given) => {
  expect(readLimits({ MAX_MESSAGE_BYTES: given }).MAX_MESSAGE_BYTES).toBe(1000);
});

test("a secret with a line end after it, or with a PEM word in it, works", async () => {
  const secret = `${SECRET} PUBLIC`;
  const token = await createToken(secret, { room: "x" });
  expect(
    (await call(`/t/${token}/v1/rooms/x/presence`, {}, { AUTH_SECRET: `${secret}\n` })).status,
  ).toBe(200);
});

test.for([
  ["ALLOWED_ORIGINS", "app.example"],
  ["ALLOWED_ORIGINS", "localhost:3000"],
  ["ALLOWED_ORIGINS", "https://app.example/page"],
  ["ALLOWED_ORIGINS", "https://*.example"],
  ["ALLOWED_ORIGINS", "https://app.example, *"],
  ["ALLOWED_ORIGINS", ","],
  ["AUTH_SECRET", "hunter2"],
  ["AUTH_SECRET", ""],
  ["AUTH_SECRET", 12_345],
  ["MAX_MEMBERS", "0"],
  ["MAX_MEMBERS", "1,000"],
  ["MAX_MEMBERS", "1.000"],
  ["MAX_MESSAGE_BYTES", "1MB"],
  ["MAX_MESSAGE_BYTES", "99999999"],
  ["MAIL_TTL_SECONDS", "-1"],
])("%s as %j is an error that names it", async ([name, value]) => {
  for (const path of ["/healthz", "/v1/rooms/x/presence"]) {
    const response = await call(path, {}, { [name]: value });
    expect([response.status, await response.json()]).toEqual([
      500,
      { error: { code: "bad_setting", message: expect.stringContaining(name) } },
    ]);
  }
});

const PROVIDER = {
  AUTH_JWKS_URL: "https://login.example/keys",
  AUTH_JWKS_ISSUER: "i",
  AUTH_JWKS_AUDIENCE: "a",
};
const WEBHOOK = {
  WEBHOOK_URL: "https://app.example/hook",
  WEBHOOK_SECRET: `whsec_${"A".repeat(32)}`,
};
const VAPID = {
  VAPID_PUBLIC_KEY: `B${"A".repeat(86)}`,
  VAPID_PRIVATE_KEY: "A".repeat(43),
  VAPID_SUBJECT: "mailto:a@b.example",
};

test.for([
  ...[PROVIDER, WEBHOOK, VAPID].flatMap((group) =>
    Object.keys(group).flatMap((name) =>
      [undefined, " "].map((value) => [name, { ...group, [name]: value }]),
    ),
  ),
  ["AUTH_JWKS_URL", { AUTH_JWKS_URL: "" }],
  ["AUTH_JWKS_URL", { AUTH_DEFAULT_CLAIMS: "{}" }],
  ["AUTH_JWKS_URL", { ...PROVIDER, AUTH_JWKS_URL: "http://login.example/keys" }],
  ...[
    "{room:1}",
    "[]",
    '{"rooms":"a"}',
    '{"room":[]}',
    '{"feeds":{"a":"read"}}',
    '{"readOnly":"true"}',
  ].map((claims) => ["AUTH_DEFAULT_CLAIMS", { ...PROVIDER, AUTH_DEFAULT_CLAIMS: claims }]),
  ["AUTH_SECRET ", { AUTH_SECRET_PREVIOUS: SECRET }],
  ["AUTH_SECRET_PREVIOUS", { AUTH_SECRET: SECRET, AUTH_SECRET_PREVIOUS: "short" }],
  ["WEBHOOK_URL", { ...WEBHOOK, WEBHOOK_URL: "app.example/hook" }],
  ["WEBHOOK_SECRET", { ...WEBHOOK, WEBHOOK_SECRET: "whsec_c2hvcnQ=" }],
  ["WEBHOOK_EVENTS", { WEBHOOK_EVENTS: "entry.publish" }],
  ["VAPID_PUBLIC_KEY", { ...VAPID, VAPID_PUBLIC_KEY: VAPID.VAPID_PRIVATE_KEY }],
  ["VAPID_SUBJECT", { ...VAPID, VAPID_SUBJECT: "a@b.example" }],
  ["VAPID_PUBLIC_KEY", { PUSH_ORIGINS: "https://push.example" }],
  ["PUSH_ORIGINS", { ...VAPID, PUSH_ORIGINS: "https://*.push.example" }],
])("a bad or missing %s is an error that names it (%#)", async ([name, variables]) => {
  const { error } = await (await call("/v1/rooms/x/presence", {}, variables)).json();
  expect(error).toEqual({
    code: "bad_setting",
    message: expect.stringContaining(`server's ${name}`),
  });
});

test("the new settings are taken as people write them", async () => {
  const claims = { room: "lobby" };
  for (const AUTH_DEFAULT_CLAIMS of [
    claims,
    `'${JSON.stringify(claims)}'`,
    `\ufeff${JSON.stringify(claims, null, 2)}\r\n`,
  ]) {
    const variables = {
      ...PROVIDER,
      ...WEBHOOK,
      ...VAPID,
      AUTH_DEFAULT_CLAIMS,
      WEBHOOK_EVENTS: ["entry.*", "member.left"],
    };
    expect((await (await call("/healthz", {}, variables)).json()).features).toEqual([
      "provider",
      "webhook",
      "push",
    ]);
  }
});

test("/healthz touches no object", async () => {
  const response = await call(
    "/healthz",
    {},
    { SIGNALBOX_ROOMS: undefined, SIGNALBOX_SLOTS: undefined },
  );
  expect(await response.json()).toEqual({
    status: "ok",
    version: expect.stringMatching(/^\d+\.\d+\.\d+/),
    protocol: "signalbox.v1",
    access: "open",
    features: [],
    warnings: [],
  });
});

test("a fault reaches the caller as a code, with no stack", async () => {
  const broken = { getByName: () => JSON.parse("{ internal detail") };
  const response = await call("/v1/rooms/x/presence", {}, { SIGNALBOX_ROOMS: broken });
  expect([response.status, await response.json()]).toEqual([
    500,
    { error: { code: "internal", message: "The server failed. Try again; its log has the cause" } },
  ]);
});

test.for([
  [undefined, [{ urls: ["stun:stun.cloudflare.com:3478"] }]],
  ["", []],
])("STUN_URLS as %j", async ([STUN_URLS, expected]) => {
  expect((await (await call("/v1/ice", {}, { STUN_URLS })).json()).iceServers).toEqual(expected);
});

test.for([
  [
    "https://*.example.com",
    ["https://a.example.com", "https://a.b-c.example.com"],
    [
      "https://example.com",
      "https://aexample.com",
      "http://a.example.com",
      "https://a.example.com.evil",
      "https://a.example.com:8443",
      "https://a.examplexcom",
    ],
  ],
  [
    "http://localhost:*/",
    ["http://localhost:5173", "http://localhost"],
    ["http://localhost.evil", "http://a.localhost:1", "https://localhost:1"],
  ],
])("ALLOWED_ORIGINS=%s", async ([ALLOWED_ORIGINS, allowed, refused]) => {
  for (const Origin of [...allowed, ...refused]) {
    const { status } = await call("/healthz", { headers: { Origin } }, { ALLOWED_ORIGINS });
    expect(status, Origin).toBe(allowed.includes(Origin) ? 200 : 403);
  }
});

test("/healthz names near misses of settings, and leaves a user's own variables alone", async () => {
  const warningsFor = async (variables) =>
    (await (await call("/healthz", {}, variables)).json()).warnings;
  for (const name of [
    "auth_secret",
    "AUTH_SECERT",
    "AUTH-SECRET",
    "AUTH_SECRET ",
    "SIGNALBOX_AUTH_SECRET",
    "AUTHSECRET",
  ]) {
    expect(await warningsFor({ [name]: SECRET }), name).toEqual([
      expect.stringMatching(/^AUTH_SECRET is not set/),
    ]);
  }
  for (const variables of [{ ALLOW_ORIGIN: "x" }, { ALLOWED_ORIGINS: " " }]) {
    expect(await warningsFor(variables)).toEqual([expect.stringMatching(/^ALLOWED_ORIGINS is/)]);
  }
  const own = [
    "OAUTH_SECRET",
    "AUTH0_SECRET",
    "COOKIE_SECRET",
    "ADMIN_EMAIL",
    "MEMO",
    "DB",
    "ALLOWED_HOSTS",
  ];
  expect(await warningsFor(Object.fromEntries(own.map((name) => [name, "x"])))).toEqual([]);
});
