import { createHmac } from "node:crypto";
import { expect } from "vitest";
import { RTCPeerConnection } from "werift";
import { connectPeer, getIceServers, rtcInitiator } from "../../client/webrtc/index.ts";
import { startCoturn } from "../support/coturn.ts";
import { collect, failureOf, sleep, test } from "../support/fixtures.ts";

test("without WebRTC, connectPeer stays on the mailbox and the others say why they cannot", async ({
  server,
  join,
  own,
}) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [one, two] = [own(connectPeer(a, "b")), own(connectPeer(b, "a"))];
  one.send("hi");
  await one.flush();
  const got = collect(two.onMessage);
  await expect.poll(() => got).toEqual(["hi"]);
  for (const tx of [one, two])
    await expect.poll(async () => (await tx.stats()).reason).toContain("no RTCPeerConnection");
  expect(await failureOf(rtcInitiator(one))).toMatchObject({ code: "rtc_unavailable" });
});

test("with werift, Node goes direct", async ({ server, join, own }) => {
  // Given no STUN server, werift would ask a public one.
  const urls = own(await startCoturn("unused")).url.replace("turn", "stun");
  const rtcConfig = { iceServers: [{ urls }], iceAdditionalHostAddresses: ["127.0.0.1"] };
  const options = { RTCPeerConnection, rtcConfig };
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const ends = [own(connectPeer(a, "b", options)), own(connectPeer(b, "a", options))];
  const errors = ends.map((tx) => collect(tx.onError));
  const got = collect(ends[1].onMessage);
  await expect.poll(() => ends.map(({ path }) => path)).toEqual(["direct", "direct"]);
  const sizes = [0, 10, 200_000, 10];
  for (const size of sizes) ends[0].send(new Uint8Array(size));
  await expect.poll(() => got.map(({ length }) => length)).toEqual(sizes);
  expect([b.deliveredUpTo, ...errors]).toEqual([0, [], []]);
});

test.for([
  ["a message over the limit", { size: 1 << 30, bytes: new Uint8Array(60_000) }],
  ["a chunk of a false size", { size: 1000, bytes: new Uint8Array(1) }],
  ["bytes that are none", { size: 1, bytes: { byteLength: 1, length: 1e9 } }],
])("a peer that sends %s is refused", async ([, chunk], { server, join }) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const errors = collect(connectPeer(a, "b").onError);
  const channel = b.channel("a", "signalbox.peer ");
  for (const frame of [null, 1, { signal: 1 }, { run: "x", n: 1, at: 0, ...chunk }])
    channel.send(frame);
  await expect.poll(() => errors).toMatchObject([{ name: "SignalboxError", code: "too_large" }]);
});

test("/v1/ice lists STUN_URLS, and coturn credentials without their secret", async ({ serve }) => {
  const server = await serve({
    STUN_URLS: " stun:One.example:3478, stun://two.example/,",
    TURN_URLS: "turn:t.example?transport=tcp",
    TURN_SECRET: "long-term",
  });
  const [stun, turn] = await getIceServers(server.url);
  expect(stun).toEqual({ urls: ["stun:one.example:3478", "stun:two.example"] });
  expect(turn).toEqual({
    urls: ["turn:t.example?transport=tcp"],
    username: expect.stringMatching(/^\d+:/),
    credential: createHmac("sha1", "long-term").update(turn.username).digest("base64"),
  });
  for (const [vars, name] of [
    [{ TURN_URLS: "turn:t.example" }, "TURN_SECRET"],
    [{ STUN_URLS: "t.example" }, "STUN_URLS"],
  ]) {
    await server.restart(vars);
    expect(await failureOf(getIceServers(server.url))).toMatchObject({
      code: "bad_setting",
      message: expect.stringContaining(name),
    });
  }
});

test("Cloudflare's TURN, against a stand-in: its list is cleaned, and its failures leave STUN", async ({
  serve,
}) => {
  const turn = { username: "u", credential: "c" };
  const urls = [
    "turn:t.example:3478?transport=udp",
    "turn:t.example:53?transport=udp",
    "turns:t.example:5349?transport=tcp",
  ];
  const answers = [
    () =>
      Response.json(
        { iceServers: [{ urls: ["stun:s.example:53"] }, { urls, ...turn }] },
        { status: 201 },
      ),
    () => new Response("bad long-term token", { status: 401 }),
    () => new Response("<html>"),
    () => sleep(6000).then(() => new Response()),
  ];
  const requests = [];
  // Every request that the Worker makes ends here, so none leaves the machine.
  const outboundService = async (request) => {
    requests.push([
      request.method,
      request.url,
      request.headers.get("Authorization"),
      await request.json(),
    ]);
    return answers.shift()();
  };
  const server = await serve(
    { STUN_URLS: "stun:s.example", TURN_KEY_ID: "key", TURN_KEY_API_TOKEN: "long-term" },
    { worker: { outboundService } },
  );
  const ice = async () => (await fetch(`${server.url}/v1/ice`)).json();
  const stun = { urls: ["stun:s.example"] };
  expect(await ice()).toEqual({
    iceServers: [stun, { urls: [urls[0], urls[2]], ...turn }],
    ttl: 21_600,
  });
  expect(requests).toEqual([
    [
      "POST",
      "https://rtc.live.cloudflare.com/v1/turn/keys/key/credentials/generate-ice-servers",
      "Bearer long-term",
      { ttl: 21_600 },
    ],
  ]);
  for (const why of ["answered 401", "no usable answer", "did not answer"]) {
    const answer = await ice();
    expect(answer).toEqual({ iceServers: [stun], ttl: 60, warning: expect.stringContaining(why) });
    expect(JSON.stringify([answer, server.logs])).not.toContain("long-term");
  }
});
