import { expect } from "vitest";
import { inboxOf, secretsOf } from "../../client/e2ee/identity.ts";
import {
  createIdentity,
  importIdentity,
  openInbox,
  request,
  sendSealed,
} from "../../client/e2ee/index.ts";
import { sealLetter } from "../../client/e2ee/letters.ts";
import { joinRoom } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { encodeValue } from "../../protocol/value.ts";
import { importReleased } from "../released/index.ts";
import { test as base, collect, failureOf, range, SECRET } from "../support/fixtures.ts";
import { startProgram } from "../support/programs.ts";

const test = base.extend({
  owner: async ({ task: _ }, use) => use(await createIdentity()),
  /** Opens the owner's inbox, and records its errors. */
  open: ({ server, owner, own }, use) =>
    use(async () => {
      const inbox = own(await openInbox(server.url, owner));
      return Object.assign(inbox, { errors: collect(inbox.onError) });
    }),
  /** Puts anything into the owner's mailbox, as the operator could. */
  inject: async ({ server, owner, own }, use) => {
    const { room, id } = inboxOf(secretsOf(owner).address);
    const stranger = own(await joinRoom(server.url, room));
    await use((data) => stranger.send(id, data));
  },
});

const withSenders = (inbox) => {
  const got = [];
  inbox.onMessage((data, { from }) => void got.push([data, from]));
  return got;
};

test("mail waits for an owner who has never connected, and `from` is set only when proven", async ({
  server,
  owner,
  open,
}) => {
  const sender = await createIdentity();
  await sendSealed(server.url, owner.address, { bytes: Uint8Array.of(1) });
  await sendSealed(server.url, owner.address, "signed", { from: sender });
  const first = await open();
  const got = withSenders(first);
  await expect
    .poll(() => got)
    .toEqual([
      [{ bytes: Uint8Array.of(1) }, undefined],
      ["signed", sender.address],
    ]);
  first.close();

  await sendSealed(server.url, owner.address, null);
  const again = await openInbox(server.url, await importIdentity(owner.export()));
  const later = withSenders(again);
  await expect.poll(() => later).toEqual([[null, undefined]]);
  again.close();
});

test("nobody else can take the inbox, read it or acknowledge its mail", async ({
  server,
  owner,
  open,
}) => {
  await sendSealed(server.url, owner.address, "private");
  const { room, id } = inboxOf(secretsOf(owner).address);
  expect(await failureOf(joinRoom(server.url, room, { id }))).toMatchObject({ code: "forbidden" });
  const url = `${server.url}/v1/rooms/${encodeURIComponent(room)}/mail?id=${id}&cursor=1`;
  expect((await fetch(url)).status).toBe(403);
  expect((await fetch(url, { headers: { "Signalbox-Secret": owner.address } })).status).toBe(400);
  const got = collect((await open()).onMessage);
  await expect.poll(() => got).toEqual(["private"]);
  expect(JSON.stringify(owner)).toBe(JSON.stringify({ address: owner.address }));
});

test("every mistyped address is refused", async ({ server, owner: { address } }) => {
  const typos = range(address.length).flatMap((i) => [
    address.slice(0, i) + (address[i] === "A" ? "B" : "A") + address.slice(i + 1),
    address.slice(0, i) + address.slice(i + 1),
  ]);
  for (const typo of [...typos, `${address}A`, "", undefined]) {
    expect(await failureOf(sendSealed(server.url, typo, 1))).toMatchObject({ code: "bad_address" });
  }
  await sendSealed(server.url, ` ${address.slice(0, 40)}\r\n${address.slice(40)}\n`, 1);
});

test("mail that was forged, changed, repeated or meant for another is reported, and blocks nothing", async ({
  server,
  owner,
  open,
  inject,
}) => {
  const [friend, forger] = [secretsOf(await createIdentity()), secretsOf(await createIdentity())];
  const to = secretsOf(owner).address;
  const content = (id) => ({ id, data: encodeValue(id) });
  const sound = await sealLetter(to, content("sound"), friend);
  const unreadable = [
    "plain text",
    new Uint8Array(),
    sound.map((byte, i) => (i === 60 ? byte ^ 1 : byte)),
    await sealLetter(friend.address, content("for another")),
    await sealLetter(to, content("under a friend's name"), { ...forger, address: friend.address }),
    await sealLetter(to, { id: 7 }),
  ];
  for (const letter of [...unreadable, sound, sound]) await inject(letter);
  await sendSealed(server.url, owner.address, "last");
  const inbox = await open();
  const got = collect(inbox.onMessage);
  await expect.poll(() => got).toEqual(["sound", "last"]);
  expect(inbox.errors.map(({ code }) => code)).toEqual([
    ...unreadable.map(() => "unreadable"),
    "tampered",
  ]);
});

test("a request is answered by an owner who comes online in time", async ({
  server,
  owner,
  open,
}) => {
  const caller = await createIdentity();
  const answers = Promise.all([
    request(server.url, owner.address, 20, { from: caller }),
    request(server.url, owner.address, 1),
  ]);
  const { room } = inboxOf(secretsOf(owner).address);
  const callers = async () =>
    (await fetch(`${server.url}/v1/rooms/${encodeURIComponent(room)}/presence`)).json();
  await expect.poll(callers).toHaveLength(2);
  (await open()).onRequest(async (n, { from }) => ({ twice: n * 2, from }));
  expect(await answers).toEqual([{ twice: 40, from: caller.address }, { twice: 2 }]);
});

test("a handler's failure reaches the caller", async ({ server, owner, open }) => {
  const inbox = await open();
  const results = {
    nothing: () => undefined,
    throws: () => Promise.reject(new Error("No such account")),
    "no value": () => new Map(),
    large: () => new Uint8Array(2 << 20),
  };
  inbox.onRequest((name) => results[name]());
  expect(await request(server.url, owner.address, "nothing")).toBeUndefined();
  for (const [name, text] of [
    ["throws", "No such account"],
    ["no value", "Map cannot travel"],
    ["large", "the limit is"],
  ]) {
    expect(await failureOf(request(server.url, owner.address, name))).toMatchObject({
      code: "handler_failed",
      message: expect.stringContaining(text),
    });
  }
  expect(inbox.errors.map(({ code }) => code)).toEqual([
    "handler_failed",
    "bad_value",
    "too_large",
  ]);
});

test("a request that has expired, or comes again, is not run", async ({
  server,
  owner,
  open,
  inject,
}) => {
  const reply = (await createIdentity()).address;
  const letter = (id, expires) =>
    sealLetter(secretsOf(owner).address, { id, data: encodeValue(id), reply, expires });
  const repeated = await letter("once", Date.now() + 600_000);
  for (const each of [await letter("expired", Date.now()), repeated, repeated]) await inject(each);
  const ran = [];
  for (const round of [1, 2]) {
    const inbox = await open();
    inbox.onRequest((data) => void ran.push(data));
    await request(server.url, owner.address, round);
    inbox.close();
    await inject(repeated);
  }
  expect(ran).toEqual(["once", 1, 2]);
});

test("a request times out without an owner, and takes no answer from a stranger", async ({
  server,
  owner,
  open,
  own,
}) => {
  expect(await failureOf(request(server.url, owner.address, 1, { timeoutMs: 300 }))).toMatchObject({
    code: "timeout",
  });
  const inbox = await open();
  const stranger = own(await joinRoom(server.url, inboxOf(secretsOf(owner).address).room));
  inbox.onRequest(async () => {
    await expect.poll(() => stranger.peers.size).toBe(2);
    for (const id of stranger.peers.keys()) await stranger.send(id, "forged");
    return "true";
  });
  expect(await request(server.url, owner.address, 2)).toBe("true");
});

test("a letter stays in the mailbox until its handler has finished", async ({
  server,
  owner,
  open,
}) => {
  await sendSealed(server.url, owner.address, "important");
  const first = await open();
  await new Promise((begun) => first.onMessage(() => new Promise(() => begun())));
  first.close();
  const got = collect((await open()).onMessage);
  await expect.poll(() => got).toEqual(["important"]);
});

test("a token for inbox/* opens inboxes, and what is too large is refused", async ({
  serve,
  owner,
  own,
}) => {
  const { url } = await serve({ AUTH_SECRET: SECRET });
  const token = await createToken(SECRET, { room: "inbox/*" });
  expect(await failureOf(sendSealed(url, owner.address, 1))).toMatchObject({
    code: "unauthorized",
  });
  own(await openInbox(url, owner, { token })).onRequest((n) => n + 1);
  expect(await request(url, owner.address, 1, { token })).toBe(2);
  for (const call of [sendSealed, request]) {
    expect(
      await failureOf(call(url, owner.address, new Uint8Array(1 << 20), { token })),
    ).toMatchObject({ code: "too_large" });
  }
});

test("an answer does not pass for a message from the owner", async ({ owner, open, inject }) => {
  const inbox = await open();
  const got = collect(inbox.onMessage);
  inbox.onRequest((data) => data);
  const content = { id: "x", data: encodeValue("chosen"), expires: Date.now() + 600_000 };
  await inject(await sealLetter(secretsOf(owner).address, { ...content, reply: owner.address }));
  await expect.poll(() => inbox.errors).toMatchObject([{ code: "unreadable" }]);
  expect(got).toEqual([]);
});

test("neither labelled mail nor late answers stay in the room", async ({ serve, owner, own }) => {
  const { url } = await serve({ ADMIN_TOKEN: SECRET });
  const { room, id } = inboxOf(secretsOf(owner).address);
  const inbox = own(await openInbox(url, owner));
  const errors = collect(inbox.onError);
  const expires = Date.now() + 1000;
  inbox.onRequest(() => expect.poll(() => Date.now()).toBeGreaterThan(expires));
  const stranger = own(await joinRoom(url, room));
  const late = { id: "x", expires, reply: (await createIdentity()).address };
  await stranger.channel(id, "a label").send("rubbish");
  await stranger.send(id, await sealLetter(secretsOf(owner).address, late));
  const headers = { Authorization: `Bearer ${SECRET}` };
  const statistics = async () =>
    (await fetch(`${url}/v1/admin/rooms/${encodeURIComponent(room)}`, { headers })).json();
  await expect.poll(statistics).toMatchObject({ mail: { messages: 0 } });
  expect(errors[0]).toMatchObject({ code: "unreadable" });
});

test("a request that closing interrupts fails, and is not run again", async ({
  server,
  owner,
  open,
}) => {
  const first = await open();
  const failure = failureOf(request(server.url, owner.address, 1));
  await new Promise((begun) => first.onRequest(() => new Promise(() => begun())));
  first.close();
  const second = await open();
  second.onRequest(() => "again");
  expect([await failure, second.errors]).toMatchObject([{ code: "handler_failed" }, []]);
});

test.for([-16_000, -5 * 3_600_000, 5 * 3_600_000])(
  "a caller whose clock is off by %i ms is answered, and once it has given up its request is not run",
  async (skew, { server, owner, open, own }) => {
    const call = (data, timeoutMs) => {
      const code = `const now = Date.now; Date.now = () => now() + ${skew};
        const { request } = await import("./client/e2ee/index.ts");
        const args = ${JSON.stringify([server.url, owner.address, data, { timeoutMs }])};
        console.log(await request(...args).catch(({ code }) => code));`;
      return own(startProgram(process.execPath, ["--input-type=module"], { input: code })).done;
    };
    expect((await call("abandoned", 1500)).output).toBe("timeout\n");
    const inbox = await open();
    const ran = [];
    inbox.onRequest((data) => ran.push(data) && "answered");
    expect((await call("wanted", 30_000)).output).toBe("answered\n");
    await expect.poll(() => inbox.errors).toMatchObject([{ code: "timeout" }]);
    expect(ran).toEqual(["wanted"]);
  },
);

test("requests that nobody will answer do not stay in an inbox that takes only messages", async ({
  serve,
  owner,
  own,
}) => {
  const { url } = await serve({ ADMIN_TOKEN: SECRET });
  const released = await importReleased("0.1", "client/e2ee/index.ts");
  const inbox = own(await openInbox(url, owner));
  const errors = collect(inbox.onError);
  inbox.onMessage(() => {});
  for (const call of [request, released.request])
    call(url, owner.address, 1, { timeoutMs: 2000 }).catch(() => {});
  await expect.poll(() => errors).toMatchObject([{ code: "timeout" }, { code: "timeout" }]);
  const room = encodeURIComponent(inboxOf(secretsOf(owner).address).room);
  const headers = { Authorization: `Bearer ${SECRET}` };
  const statistics = async () => (await fetch(`${url}/v1/admin/rooms/${room}`, { headers })).json();
  await expect.poll(statistics).toMatchObject({ mail: { messages: 0 } });
});

test("released callers and inboxes work with today's", async ({ server, owner, open, own }) => {
  const released = await importReleased("0.1", "client/e2ee/index.ts");
  const inbox = await open();
  inbox.onRequest((n) => n + 1);
  expect(await released.request(server.url, owner.address, 1)).toBe(2);
  inbox.close();
  const same = await released.importIdentity(owner.export());
  own(await released.openInbox(server.url, same)).onRequest((n) => n + 2);
  expect(await request(server.url, owner.address, 1)).toBe(3);
});
