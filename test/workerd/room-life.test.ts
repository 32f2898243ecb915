import {
  abortAllDurableObjects,
  evictDurableObject,
  runDurableObjectAlarm,
  runInDurableObject,
} from "cloudflare:test";
import { env } from "cloudflare:workers";
import { afterEach, expect, test, vi } from "vitest";
import { batchOf } from "../../durable-objects/log/batches.ts";
import { loadState } from "../../durable-objects/room/migrations.ts";
import { unpack } from "../support/batches.ts";
import { call, connect, roomStub } from "./support.ts";

const DAY = 86_400_000;
const send = (n) => ({ type: "send", to: "b", n, batch: batchOf(`m${n}`, 99) });
const mailOf = (socket) =>
  socket
    .of("mail")
    .flatMap(({ batch, seq }) => unpack(batch, seq).map(({ seq, data }) => `${seq} ${data}`));
const presence = async (room) =>
  (await (await call(`/v1/rooms/${room}/presence`)).json())
    .map(({ id, online }) => `${id} ${online}`)
    .sort();
const tables = (stub) =>
  runInDurableObject(stub, (_room, { storage }) =>
    storage.sql
      .exec("SELECT name FROM sqlite_master WHERE name NOT GLOB '_*' OR name GLOB '*KV'")
      .toArray(),
  );

async function alarmAfter(room, ms) {
  vi.setSystemTime(Date.now() + ms);
  expect(await runDurableObjectAlarm(roomStub(room))).toBe(true);
}

afterEach(() => vi.useRealTimers());

test("after an eviction the same sockets go on, with their numbers and repeats", async () => {
  const [a, b] = [await connect("evicted", { id: "a" }), await connect("evicted", { id: "b" })];
  a.say(send(1));
  await expect.poll(() => mailOf(b)).toEqual(["1 m1"]);
  await evictDurableObject(roomStub("evicted"));
  a.say(send(1), send(2));
  await expect.poll(() => mailOf(b)).toEqual(["1 m1", "2 m2"]);
  expect(await presence("evicted")).toEqual(["a true", "b true"]);
});

// A deploy may keep sockets, so later code must go on reading this very attachment.
test("a session is rebuilt from a version 1 attachment", async () => {
  const b = await connect("attached", { id: "b" });
  await b.first;
  await runInDurableObject(roomStub("attached"), (_room, ctx) =>
    ctx.getWebSockets()[0].serializeAttachment({
      v: 1,
      dialect: "native",
      seen: Date.now(),
      unheard: 0,
      seat: { id: "b", client: "test", attempt: 0, lease: 150_000, sent: 0 },
      state: { unmarked: 0, marks: [] },
    }),
  );
  await evictDurableObject(roomStub("attached"));
  (await connect("attached", { id: "a" })).say(send(1));
  await expect.poll(() => mailOf(b)).toEqual(["1 m1"]);
});

test("after an abort, mail, numbers, repeats and presence are right", async () => {
  const [a, b] = [await connect("aborted", { id: "a" }), await connect("aborted", { id: "b" })];
  a.say(send(1), send(2));
  await expect.poll(() => mailOf(b)).toHaveLength(2);
  b.say({ type: "ack", ranges: [[2, 2]] });
  await expect.poll(() => b.of("acked")).toHaveLength(1);
  await abortAllDurableObjects();
  expect(await presence("aborted")).toEqual(["a false", "b false"]);

  (await connect("aborted", { id: "a" })).say(send(2), send(3));
  const again = await connect("aborted", { id: "b" });
  await expect.poll(() => mailOf(again)).toEqual(["1 m1", "3 m3"]);
});

test("a room remembers until it has stood empty for the time to live, then deletes everything", async () => {
  const a = await connect("emptied", { id: "a" });
  a.say(send(1));
  await expect.poll(() => a.of("stored")).toHaveLength(1);
  // A crash: nobody is seen to leave, so the wait starts when the alarm finds the room empty.
  await abortAllDurableObjects();
  await alarmAfter("emptied", 7 * DAY + 1000);
  expect(await presence("emptied")).toEqual(["a false"]);
  await alarmAfter("emptied", 7 * DAY + 1000);
  expect([await presence("emptied"), await tables(roomStub("emptied"))]).toEqual([[], []]);
  expect(await runDurableObjectAlarm(roomStub("emptied"))).toBe(false);
  expect(await (await connect("emptied", { id: "b", after: 1 })).first).toMatchObject({
    reset: true,
    after: 0,
  });
});

const alarmOf = (stub) => runInDurableObject(stub, (_object, { storage }) => storage.getAlarm());
/** What the platform does when a handler has thrown on every retry. */
const loseAlarm = (stub) =>
  runInDurableObject(stub, (_object, { storage }) => storage.deleteAlarm());

test("a room's lost alarm is set again by whatever happens next", async () => {
  const [a, stub] = [await connect("lost", { id: "a" }), roomStub("lost")];
  await a.first;
  const activities = [
    () => presence("lost"),
    () => evictDurableObject(stub).then(() => connect("lost", { id: "b" })),
  ];
  for (const activity of activities) {
    await loseAlarm(stub);
    await activity();
    await expect.poll(() => alarmOf(stub)).toBeGreaterThan(Date.now() + 6 * DAY);
  }
  // Frames look for it only once it is due, before which the platform cannot have lost it.
  await presence("lost");
  await loseAlarm(stub);
  vi.setSystemTime(Date.now() + 8 * DAY);
  a.say({ type: "sweep" });
  await expect.poll(() => alarmOf(stub)).not.toBeNull();
});

test.for(["GET", "PUT"])("a slot's lost alarm is set again by a %s", async (method) => {
  const address = (method === "GET" ? "1" : "2").repeat(96);
  const slot = env.SIGNALBOX_SLOTS.getByName(address);
  await call(`/${address}`, { method: "PUT", body: "x" });
  await loseAlarm(slot);
  await call(`/${address}`, { method });
  await expect.poll(() => alarmOf(slot)).toBeGreaterThan(Date.now() + DAY / 2);
});

test("a transient member's version 1 attachment keeps the life that it was welcomed with", async () => {
  await (await connect("was transient", { id: "b", transient: true })).first;
  await runInDurableObject(roomStub("was transient"), (_room, ctx) =>
    ctx.getWebSockets()[0].serializeAttachment({
      v: 1,
      dialect: "native",
      seen: Date.now(),
      unheard: 0,
      seat: { id: "b", client: "test", attempt: 0, lease: 150_000, transient: true, sent: 0 },
      state: { unmarked: 0, marks: [] },
    }),
  );
  await evictDurableObject(roomStub("was transient"));
  await call("/v1/rooms/was transient/mail?to=b", { method: "POST", body: "x" });
  const back = await connect("was transient", { id: "b", transient: true, life: "test", after: 1 });
  expect(await back.first).toMatchObject({ reset: false, life: "test" });
});

test("an early alarm deletes nothing", async () => {
  await call("/v1/rooms/early/mail?to=b", { method: "POST", body: "kept" });
  await alarmAfter("early", 6 * DAY);
  expect((await (await call("/v1/rooms/early/mail?id=b")).json()).messages).toMatchObject([
    { data: "kept" },
  ]);
});

test("reading an empty slot stores nothing, and an expired one leaves nothing", async () => {
  const address = "b".repeat(96);
  const slot = env.SIGNALBOX_SLOTS.getByName(address);
  await call(`/${address}`);
  expect([await tables(slot), await runDurableObjectAlarm(slot)]).toEqual([[], false]);
  await call(`/${address}`, { method: "PUT", body: "x" });
  vi.setSystemTime(Date.now() + DAY);
  await runDurableObjectAlarm(slot);
  expect([await tables(slot), await runDurableObjectAlarm(slot)]).toEqual([[], false]);
});

test("tables have a version, and those of a later one are not opened", async () => {
  await call("/v1/rooms/versioned/feed", { method: "POST", body: "x" });
  await runInDurableObject(roomStub("versioned"), (_room, { storage: { sql } }) => {
    expect(sql.exec("SELECT version FROM version").toArray()).toEqual([{ version: 3 }]);
    sql.exec("UPDATE version SET version = 4");
    expect(() => loadState({ query: (...args) => sql.exec(...args).toArray() })).toThrow(
      /version 4/,
    );
  });
});

test("a young room keeps no state, and gives out no mailbox twice as it grows up", async () => {
  const ids = ["a", "b", "c", "d", "e", "f"];
  const post = (to, body) => call(`/v1/rooms/young/mail?id=a&to=${to}`, { method: "POST", body });
  const read = async (id) => (await (await call(`/v1/rooms/young/mail?id=${id}`)).json()).messages;
  for (const [i, id] of ids.entries()) {
    await post(id, `small for ${id}`);
    await evictDurableObject(roomStub("young"));
    const { type } = await runInDurableObject(roomStub("young"), (_room, { storage }) =>
      storage.sql.exec("SELECT type FROM sqlite_master WHERE name = 'version'").one(),
    );
    expect(type).toBe(i < 4 ? "trigger" : "table");
  }
  for (const id of ids) await post(id, id.repeat(3000));
  await abortAllDurableObjects();
  for (const id of ids)
    expect((await read(id)).map(({ data }) => data)).toEqual([`small for ${id}`, id.repeat(3000)]);
});

test("a batch in the member's row is acknowledged in parts, and stays so after a crash", async () => {
  const a = await connect("front", { id: "a" });
  const three = Uint8Array.from([1, 2, 3].flatMap((n) => [...send(n).batch]));
  a.say({ ...send(1), batch: three }, { ...send(4), n: 2 });
  await expect.poll(() => a.of("stored")).toHaveLength(2);
  const steps = [
    [2, ["1 m1", "2 m2", "3 m3", "4 m4"]],
    [4, ["1 m1", "3 m3", "4 m4"]],
    [1, ["1 m1", "3 m3"]],
    [3, ["3 m3"]],
  ];
  for (const [seq, waiting] of steps) {
    await abortAllDurableObjects();
    const b = await connect("front", { id: "b" });
    await expect.poll(() => mailOf(b)).toEqual(waiting);
    b.say({ type: "ack", ranges: [[seq, seq]] });
    await expect.poll(() => b.of("acked")).toHaveLength(1);
  }
  await abortAllDurableObjects();
  expect(await (await connect("front", { id: "b" })).first).toMatchObject({ after: 4 });
});
