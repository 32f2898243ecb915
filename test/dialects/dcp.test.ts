import { randomBytes } from "node:crypto";
import { expect } from "vitest";
import { test as base, range, SECRET, sleep } from "../support/fixtures.ts";
import {
  base64,
  connect,
  envelope,
  newKeys,
  registration,
  responseTo,
  seal,
} from "./dcp-clients.ts";

const test = base.extend({
  keys: async ({ task: _ }, use) => use(await newKeys()),
  /** The ways to the test's vault on a server. */
  relayOf: ({ own, lobby, keys }, use) =>
    use((server) => {
      const socket = async (path) => own(await connect(`${server.ws}/dcp/${lobby}${path}`));
      async function http(path, body) {
        const init = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
        const response = await fetch(`${server.url}/dcp/${lobby}${path}`, init);
        return [response.status, await response.json()];
      }
      return {
        http,
        socket,
        agent: () => socket("/ws-client"),
        post: (request) => http("/relay/request", request),
        get: ({ request_id }) => http(`/relay/response/${encodeURIComponent(request_id)}`),
        async vault() {
          const vault = await socket("/ws");
          expect(await vault.ask("register", registration(lobby, keys))).toEqual([
            "ack",
            { vault_id: lobby, registered: true },
          ]);
          return vault;
        },
      };
    }),
});

const refusal = (code, more) => ["error", expect.objectContaining({ code, ...more })];
const httpRefusal = (status, code) => [status, { error: { code, message: expect.any(String) } }];

test("a vault and an agent exchange HPKE requests, by socket and by HTTP", async ({
  server,
  relayOf,
  keys,
  lobby,
}) => {
  const relay = relayOf(server);
  const [vault, agent, agentKeys] = [await relay.vault(), await relay.agent(), await newKeys()];
  const sealed = async (n, more) =>
    envelope(lobby, {
      encrypted_payload: await seal(keys.publicKey, { n, reply_public_key: agentKeys.publicKey }),
      ...more,
    });
  async function serve(expected) {
    const [type, request] = await vault.next();
    expect([type, request]).toEqual(["request", expected]);
    await server.evict(`dcp:${lobby}`);
    const { n, reply_public_key } = await keys.open(request.encrypted_payload);
    const response = responseTo(request, await seal(reply_public_key, n * 2));
    expect(await vault.ask("response", response)).toEqual([
      "ack",
      { request_id: request.request_id, stored: true },
    ]);
  }

  const first = await sealed(1);
  expect(await agent.ask("request", first)).toEqual([
    "ack",
    { request_id: first.request_id, accepted: true },
  ]);
  await serve(first);
  const [type, response] = await agent.next();
  expect([type, await agentKeys.open(response.encrypted_payload)]).toEqual(["response", 2]);

  const request_id = "a/b?c 部%";
  const second = await sealed(21, { request_id });
  expect(await relay.post(second)).toEqual([202, { accepted: true, request_id }]);
  expect(await relay.get(second)).toEqual([202, { pending: true, request_id }]);
  await serve(second);
  const [status, body] = await relay.get(second);
  expect([status, await agentKeys.open(body.encrypted_payload)]).toEqual([200, 42]);

  for (const line of [vault, agent]) expect((await line.ask("heartbeat", {}))[0]).toBe("heartbeat");
  for (const path of ["/health", "//health"])
    expect(await relay.http(path)).toEqual([200, { status: "ok" }]);
});

test("responses, nonces and the key survive a restart", async ({ serve, relayOf, keys, lobby }) => {
  const server = await serve();
  const relay = relayOf(server);
  const answered = envelope(lobby);
  const [first, used] = [await relay.socket("/ws"), registration(lobby, keys)];
  await first.ask("register", used);
  await relay.post(answered);
  await first.next();
  const response = responseTo(answered);
  await first.ask("response", response);
  first.say({ type: "unregister", payload: {} });
  await first.ask("heartbeat", {});
  expect(await relay.post(envelope(lobby))).toEqual(httpRefusal(503, "RELAY_VAULT_NOT_CONNECTED"));
  await server.restart();

  const stranger = await relay.socket("/ws");
  for (const payload of [used, registration(lobby, await newKeys())]) {
    expect(await stranger.ask("register", payload)).toEqual(refusal("RELAY_UNAUTHORIZED"));
  }
  expect(await relay.get(answered)).toEqual([200, response]);
});

test("a bad signature, an old timestamp, a reused nonce and a small-order key are refused", async ({
  server,
  relayOf,
  keys,
  lobby,
}) => {
  const socket = await relayOf(server).socket("/ws");
  const refused = async (payload, cause) =>
    expect(await socket.ask("register", payload)).toEqual(
      refusal("RELAY_UNAUTHORIZED", { message: expect.stringContaining(cause) }),
    );
  const sound = () => registration(lobby, keys);
  const minutes = (n) => ({ timestamp: new Date(Date.now() + n * 60_000).toISOString() });

  await refused({ ...sound(), signature: sound().signature }, "signature is wrong");
  await refused({ ...sound(), signature: base64(randomBytes(63)) }, "64 bytes");
  await refused({ ...sound(), signature: "not base64!" }, "64 bytes");
  for (const n of [-6, 6]) await refused(registration(lobby, keys, minutes(n)), "timestamp");
  await refused(registration(lobby, keys, { nonce: randomBytes(31) }), "nonce");
  await refused(registration("another vault", keys), "vault_id");
  const identity = `01${"00".repeat(31)}`;
  for (const key of [
    identity,
    "00".repeat(32),
    `${"00".repeat(31)}80`,
    `ec${"ff".repeat(30)}7f`,
    `ee${"ff".repeat(30)}7f`,
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa",
  ]) {
    const signature = base64(Buffer.from(identity + "00".repeat(32), "hex"));
    await refused(
      { ...sound(), signing_public_key: base64(Buffer.from(key, "hex")), signature },
      "small order",
    );
  }

  const nonce = randomBytes(32);
  const first = registration(lobby, keys, { nonce });
  expect((await socket.ask("register", first))[0]).toBe("ack");
  await refused(registration(lobby, keys, { nonce, ...minutes(1) }), "nonce has been used");
  await refused({ ...first, nonce: nonce.toString("base64url") }, "nonce has been used");
  // The same signed bytes, with the last of the timestamp moved into the nonce.
  await refused(
    { ...first, timestamp: first.timestamp.slice(0, -1), nonce: base64([90, ...nonce]) },
    "timestamp",
  );
});

test("only a registered socket may respond", async ({ server, relayOf, lobby }) => {
  const relay = relayOf(server);
  const vault = await relay.vault();
  const request = envelope(lobby);
  await relay.post(request);
  for (const other of [await relay.socket("/ws"), await relay.agent()]) {
    expect(await other.ask("response", responseTo(request))).toEqual(
      refusal("RELAY_UNAUTHORIZED", { request_id: request.request_id }),
    );
  }
  expect([(await relay.get(request))[0], await vault.next()]).toEqual([202, ["request", request]]);
});

test("a repeated request does not reach the vault again, and gets the stored response", async ({
  server,
  relayOf,
  lobby,
}) => {
  const relay = relayOf(server);
  const [vault, agent, request] = [await relay.vault(), await relay.agent(), envelope(lobby)];
  await relay.post(request);
  await vault.next();
  expect(await relay.post(request)).toEqual(httpRefusal(409, "RELAY_DUPLICATE_REQUEST"));
  expect(await agent.ask("request", request)).toEqual(refusal("RELAY_DUPLICATE_REQUEST"));
  const response = responseTo(request);
  for (const each of [response, responseTo(request, "bGF0ZXI=")])
    expect((await vault.ask("response", each))[0]).toBe("ack");
  expect([await agent.next(), await agent.ask("request", request)]).toEqual([
    ["response", response],
    ["response", response],
  ]);
  expect(await relay.post(request)).toEqual([200, response]);
  expect((await vault.ask("heartbeat", {}))[0]).toBe("heartbeat");
});

test("requests expire, and bad ones get the relay's codes", async ({ server, relayOf, lobby }) => {
  const relay = relayOf(server);
  const until = (ms) => envelope(lobby, { expires_at: new Date(Date.now() + ms).toISOString() });
  expect(await relay.post(until(-1))).toEqual(httpRefusal(400, "RELAY_MESSAGE_EXPIRED"));
  const faults = [
    { version: "2" },
    { action_type: "steal" },
    { vault_id: "other" },
    { request_id: 1 },
    { expires_at: "soon" },
  ];
  for (const bad of [null, ...faults.map((fault) => envelope(lobby, fault))]) {
    expect(await relay.post(bad)).toEqual(httpRefusal(400, "RELAY_INVALID_ENVELOPE"));
  }
  const [vault, brief] = [await relay.vault(), until(3000)];
  expect((await relay.post(brief))[0]).toBe(202);
  await sleep(Date.parse(brief.expires_at) - Date.now() + 5);
  expect(await relay.get(brief)).toEqual(httpRefusal(404, "RELAY_TIMEOUT"));
  await vault.next();
  expect(await vault.ask("response", responseTo(until(3000)))).toEqual(refusal("RELAY_TIMEOUT"));
});

const isQuiet = async (vault) => expect((await vault.ask("heartbeat", {}))[0]).toBe("heartbeat");

test("a vault that reconnects is not sent a request again, and may still answer it", async ({
  serve,
  relayOf,
  lobby,
}) => {
  const server = await serve();
  const relay = relayOf(server);
  const [unanswered, direct] = [envelope(lobby), envelope(lobby)];
  const first = await relay.vault();
  await relay.post(unanswered);
  await relay.post(direct);
  expect([await first.next(), await first.next()]).toEqual([
    ["request", unanswered],
    ["request", direct],
  ]);
  await server.restart();
  const vault = await relay.vault();
  await isQuiet(vault);
  await vault.ask("response", responseTo(direct));
  expect([(await relay.get(unanswered))[0], (await relay.get(direct))[0]]).toEqual([202, 200]);
});

test("a request for a vault that is away is refused at once, and never runs", async ({
  server,
  relayOf,
  lobby,
}) => {
  const relay = relayOf(server);
  const [agent, request] = [await relay.agent(), envelope(lobby)];
  expect(await agent.ask("request", request)).toEqual(
    refusal("RELAY_VAULT_NOT_CONNECTED", { request_id: request.request_id }),
  );
  expect(await relay.post(request)).toEqual(httpRefusal(503, "RELAY_VAULT_NOT_CONNECTED"));
  const vault = await relay.vault();
  await isQuiet(vault);
  await relay.post(request);
  expect(await vault.next()).toEqual(["request", request]);
  await isQuiet(vault);
});

test("a request that has expired does not run again", async ({ server, relayOf, lobby }) => {
  const relay = relayOf(server);
  const vault = await relay.vault();
  const brief = envelope(lobby, { expires_at: new Date(Date.now() + 3000).toISOString() });
  await relay.post(brief);
  expect(await vault.next()).toEqual(["request", brief]);
  await expect.poll(async () => (await relay.get(brief))[0], { interval: 200 }).toBe(404);
  expect((await relay.post(envelope(lobby, { request_id: brief.request_id })))[0]).toBe(409);
  expect((await vault.ask("response", responseTo(brief)))[0]).toBe("ack");
});

test("of two vaults with one key the newer gets the requests, and neither is closed", async ({
  server,
  relayOf,
  lobby,
}) => {
  const relay = relayOf(server);
  const [older, requests] = [await relay.vault(), range(3).map(() => envelope(lobby))];
  await relay.post(requests[0]);
  await older.next();
  const newer = await relay.vault();
  await server.evict(`dcp:${lobby}`);
  await relay.post(requests[1]);
  expect(await newer.next()).toEqual(["request", requests[1]]);
  expect((await older.ask("response", responseTo(requests[0])))[0]).toBe("ack");
  newer.close();
  await newer.closed;
  await relay.post(requests[2]);
  expect(await older.next()).toEqual(["request", requests[2]]);
});

test("past 100 unanswered requests the oldest is dropped, and still does not run twice", async ({
  server,
  relayOf,
  lobby,
}) => {
  const relay = relayOf(server);
  const [vault, agent, requests] = [
    await relay.vault(),
    await relay.agent(),
    range(101).map(() => envelope(lobby)),
  ];
  await agent.ask("request", requests[0]);
  for (const request of requests.slice(1)) expect((await relay.post(request))[0]).toBe(202);
  expect(await agent.next()).toEqual(
    refusal("RELAY_TIMEOUT", { request_id: requests[0].request_id }),
  );
  expect([(await relay.get(requests[0]))[0], (await relay.get(requests[1]))[0]]).toEqual([
    404, 202,
  ]);
  expect(await relay.post(requests[0])).toEqual(httpRefusal(409, "RELAY_DUPLICATE_REQUEST"));
  for (const request of requests) expect(await vault.next()).toEqual(["request", request]);
  expect((await vault.ask("response", responseTo(requests[0])))[0]).toBe("ack");
  expect((await relay.get(requests[0]))[0]).toBe(200);
});

test("a vault's key outlives the clean-up of empty rooms, until the operator deletes it", async ({
  serve,
  relayOf,
  lobby,
}) => {
  const server = await serve({ MAIL_TTL_SECONDS: 1, ADMIN_TOKEN: SECRET });
  const relay = relayOf(server);
  (await relay.vault()).close();
  await sleep(3000);
  await server.restart();
  const takeOver = async () =>
    (await (await relay.socket("/ws")).ask("register", registration(lobby, await newKeys())))[0];
  expect(await takeOver()).toBe("error");
  await fetch(`${server.url}/v1/admin/rooms/${lobby}?space=dcp`, {
    method: "DELETE",
    headers: { Authorization: `Bearer ${SECRET}` },
  });
  expect(await takeOver()).toBe("ack");
});
