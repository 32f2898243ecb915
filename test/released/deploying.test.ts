// For minutes after a deploy, the Worker of one version can meet the objects of another.
import { describe, expect } from "vitest";
import * as today from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { connect, envelope, newKeys, registration } from "../dialects/dcp-clients.ts";
import { collect, failureOf, SECRET, test } from "../support/fixtures.ts";
import { mixedWorker } from "../support/server.ts";
import { openSocket } from "../support/sockets.ts";
import { importReleased, PREVIOUS, releasedPath } from "./index.ts";

const workerOf = (version) =>
  version === "today" ? "./worker/index.ts" : releasedPath(version, "worker/index.ts");
const mixed = (worker, objects) => ({ entry: mixedWorker(workerOf(worker), workerOf(objects)) });
const TRANSPORTS = [{}, { WebSocket: null }];

describe.for([
  ["today", "0.1"],
  ["today", "0.2"],
  [PREVIOUS, "today"],
])("the Worker of %s with the objects of %s", ([worker, objects]) => {
  const older = objects === "today" ? worker : objects;

  test("mail, presence, slots, codes, DCP and statistics work", async ({ serve, own }) => {
    const server = await serve({ ADMIN_TOKEN: SECRET }, mixed(worker, objects));
    const client = await importReleased(older, "client/index.ts");
    const call = async (path, init) => (await fetch(server.url + path, init)).json();
    const post = (path, body) =>
      call(path, { method: "POST", body, headers: { "Content-Type": "application/json" } });

    expect(await post("/v1/rooms/r/mail?id=a&to=b", '{"n":1}')).toEqual({ from: "a", to: "b" });
    expect((await call("/v1/rooms/r/mail?id=b")).messages).toMatchObject([{ data: { n: 1 } }]);
    for (const via of TRANSPORTS) {
      const room = own(await client.joinRoom(server.url, "r", { meta: 7, ...via }));
      const got = collect(room.onMessage);
      await room.send(room.id, "own");
      await expect.poll(() => got).toEqual(["own"]);
    }
    expect(await client.getPresence(server.url, "r")).toMatchObject([{ meta: 7 }, { meta: 7 }]);
    const headers = { Authorization: `Bearer ${SECRET}` };
    expect(await call("/v1/admin/rooms/r", { headers })).toMatchObject({
      members: { online: 2 },
      feeds: [],
    });

    await fetch(`${server.url}/${"a".repeat(96)}`, { method: "PUT", body: "1" });
    expect(await call(`/${"a".repeat(96)}`)).toBe(1);
    const { code, room } = await client.createCode(server.url);
    expect(await client.redeemCode(server.url, code)).toMatchObject({ room });

    const vault = own(await connect(`${server.ws}/dcp/v/ws`));
    await vault.ask("register", registration("v", await newKeys()));
    const request = envelope("v");
    await post("/dcp/v/relay/request", JSON.stringify(request));
    expect(await vault.next()).toEqual(["request", request]);
    expect(await call(`/dcp/v/relay/response/${request.request_id}`)).toMatchObject({
      pending: true,
    });
  });

  test("a read-only token sends nothing", async ({ serve, own }) => {
    const server = await serve({ AUTH_SECRET: SECRET }, mixed(worker, objects));
    const token = await createToken(SECRET, { room: "r", sub: "b", readOnly: true });
    const { joinRoom } = await importReleased("0.2", "client/index.ts");
    for (const via of TRANSPORTS) {
      const sending = async () => {
        const room = own(await joinRoom(server.url, "r", { token, timeoutMs: 2000, ...via }));
        room.onError(() => {});
        await room.send("b", "forbidden");
      };
      // Version 0.1 cannot enforce the token, so the client is kept trying until the object is new.
      expect(await failureOf(sending)).toMatchObject(
        older === "0.1" ? { code: "timeout", cause: { code: "internal" } } : { code: "forbidden" },
      );
    }
    const mail = await fetch(`${server.url}/t/${token}/v1/rooms/r/mail?id=b`);
    expect((await mail.json()).messages).toEqual([]);

    const publishing = async () => {
      const guest = own(await openSocket(`${server.ws}/t/${token}/topics/r`));
      guest.say({ type: "publish", topic: "t" });
      throw new Error((await guest.closed).reason);
    };
    expect((await failureOf(publishing)).message).toMatch(older === "0.1" ? "500" : "forbidden");
  });

  test("feeds, users and idempotency keys work, or wait for the new object", async ({
    serve,
    own,
  }) => {
    const server = await serve({}, mixed(worker, objects));
    const options = { idempotencyKey: "once", timeoutMs: 2000 };
    const work = [
      () => today.sendMail(server.url, "r", "b", 1, options),
      () => today.publish(server.url, "r", 1, options),
      async () => own(await today.joinRoom(server.url, "r", { user: "ann", timeoutMs: 2000 })),
    ];
    if (older === "0.1") {
      for (const each of work) expect((await failureOf(each)).message).toMatch("being upgraded");
      return;
    }
    const [, , room] = await Promise.all([...work, ...work].map((each) => each()));
    expect((await today.openFeed(room).history()).entries).toHaveLength(1);
    expect(room.user).toBe("ann");
  });
});
