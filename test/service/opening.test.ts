// A room that is there before the network is, and one whose token changes while it is open.
import { describe, expect } from "vitest";
import { openFeed, openRoom } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { follow } from "../feeds/support.ts";
import { collect, failureOf, range, SECRET, test } from "../support/fixtures.ts";

describe.for([{}, { WebSocket: null }])("with %j", (via) => {
  test("openRoom takes messages while the server is down, and delivers them when it is up", async ({
    serve,
    join,
    own,
    lobby,
  }) => {
    const server = await serve();
    await server.stop();
    const room = own(openRoom(server.url, lobby, { id: "a", ...via }));
    const [ups, downs] = [room.onUp, room.onDown].map(collect);
    const feed = openFeed(room);
    const { events } = follow(feed, { last: 10 });
    for (const n of range(3)) [room.send("b", n), feed.publish(n)];
    await expect.poll(() => downs).toMatchObject([{ code: "network" }]);
    expect([room.isConnected, room.bufferedAmount > 0]).toEqual([false, true]);
    await server.start();
    await room.flush();
    const got = collect((await join(server, "b")).onMessage);
    await expect.poll(() => [got, events, ups.length]).toEqual([range(3), range(3), 1]);
  });

  test("openRoom closes with the reason for a refusal, and what waited is rejected", async ({
    serve,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const room = openRoom(server.url, lobby, via);
    const [errors, closes] = [room.onError, room.onClose].map(collect);
    expect(await failureOf(room.send("b", 1))).toMatchObject({ code: "unauthorized" });
    expect([errors, closes]).toMatchObject(Array(2).fill([{ code: "unauthorized" }]));
  });

  test("setToken changes the rights of the open connection, and a refusal closes it", async ({
    serve,
    join,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const token = (claims) => createToken(SECRET, { room: lobby, sub: "ann", ...claims });
    const room = await join(server, "ann", { token: await token({ readOnly: true }), ...via });
    const [downs, closes] = [room.onDown, room.onClose].map(collect);
    const feed = openFeed(room);
    feed.onError(() => {});
    expect(await failureOf(feed.publish("read-only"))).toMatchObject({ code: "forbidden" });
    await room.setToken(await token());
    await feed.publish("allowed");
    await room.setToken(await token({ readOnly: true }));
    expect(await failureOf(feed.publish("read-only again"))).toMatchObject({ code: "forbidden" });
    await room.setToken(await token());
    expect(downs).toEqual([]);

    const refused = room.setToken(await token({ sub: "bo", room: "other" }));
    const after = feed.publish("under the earlier rights");
    for (const each of [refused, after])
      expect(await failureOf(each)).toMatchObject({ code: "forbidden" });
    expect(closes).toMatchObject([{ code: "forbidden" }]);
    const { entries } = await openFeed(
      await join(server, undefined, { token: await token() }),
    ).history();
    expect(entries.map(({ data }) => data)).toEqual(["allowed"]);
  });

  test("a token that is set during the first attempt is the one that counts", async ({
    serve,
    own,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const token = (readOnly) => createToken(SECRET, { room: lobby, readOnly });
    const [first, second] = [await token(false), await token(true)];
    const room = own(openRoom(server.url, lobby, { token: first, ...via }));
    room.onError(() => {});
    room.setToken(second);
    expect(await failureOf(room.send("b", 1))).toMatchObject({ code: "forbidden" });
  });

  test("a token function that hangs holds up no later token, and no acknowledgement", async ({
    serve,
    join,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const token = await createToken(SECRET, { room: lobby, sub: "ann" });
    const hangs = () => new Promise(() => {});
    const room = await join(server, "ann", { token, ...via });
    room.setToken(hangs);
    await room.setToken(token);
    await room.send("ann", "first");
    room.setToken(hangs);
    await new Promise(room.onMessage);
    room.close();
    const next = await join(server, "ann", { token, ...via });
    const got = collect(next.onMessage);
    await next.send("ann", "second");
    await expect.poll(() => got).toEqual(["second"]);
  });

  test("a subscription from now has what another client publishes right after onCaughtUp", async ({
    server,
    join,
  }) => {
    const [reader, writer] = [await join(server, "a", via), await join(server, "b")];
    for (const label of range(20).map(String)) {
      const { promise, resolve } = Promise.withResolvers();
      const { events } = follow(openFeed(reader, { label }), { onCaughtUp: resolve });
      await promise;
      await openFeed(writer, { label }).publish("right after");
      await expect.poll(() => events).toEqual(["right after"]);
    }
  });
});
