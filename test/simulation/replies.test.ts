// Over HTTP, the answer to an upload brings what the room has to say to it.
import { expect, test } from "vitest";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { collect, range } from "../support/fixtures.ts";
import { batch } from "../support/sockets.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { ON_HTTP } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";

/** `around` stands between the client and each of its requests. */
function overHttp(world, server, id, around) {
  const network = new Network(world, server);
  const fetch = (url, init) => around(url.split("/").at(-1), network.fetch(url, init));
  return joinerOf(world, server)(id, { WebSocket: null, fetch });
}

test("a lone message takes three requests: its upload, the next poll and the acknowledgement", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const routes = [];
    const noting = (route, answer) => routes.push(route) && answer;
    const a = await overHttp(world, server, "a", noting);
    const got = collect((await overHttp(world, server, "b", noting)).room.onMessage);
    await world.advance(1000);
    routes.length = 0;
    a.room.send("b", "hello");
    await world.advance(1000);
    expect([got, a.room.bufferedAmount, server.hasMail()]).toEqual([["hello"], 0, false]);
    expect(routes.sort()).toEqual(["poll", "send", "send"]);
  }));

test.for(["poll", "send"])("a %s whose answer is slow is not overtaken", (slow) =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const delaying = async (route, answer) => {
      await answer;
      if (route === slow) await new Promise((resolve) => world.after(300, resolve));
      return answer;
    };
    const { room } = await overHttp(world, server, "a", delaying);
    const other = await joinerOf(world, server)("b");
    const numbers = [];
    room.onMessage((_data, { seq }) => void numbers.push(seq));
    // Its own mail comes back with the upload, and the other's with a poll.
    for (const n of range(40)) {
      (n % 2 ? room : other.room).send("a", n);
      await world.advance(100);
    }
    await world.advance(3000);
    expect(numbers).toEqual(range(40, 1));
  }),
);

test("a proxy that repeats each upload costs no reconnect", () =>
  inWorld(1, async (world) => {
    const join = joinerOf(world, new SimulatedServer(world, {}));
    const { room, network } = await join("a", { WebSocket: null });
    network.middlebox = ON_HTTP["repeats uploads"];
    const [got, downs] = [collect(room.onMessage), collect(room.onDown)];
    for (const n of range(5)) {
      room.send("a", n);
      await world.advance(500);
    }
    expect([got, downs, room.bufferedAmount]).toEqual([range(5), [], 0]);
  }));

/** Opens a session with no client behind it. */
async function openBare(world, features) {
  const { room } = new SimulatedServer(world, {});
  const ticket = { dialect: "native", params: { id: "a", client: "one", features } };
  const { session } = decodeValue(await room.openSession(ticket));
  const upload = async (n, frame, interrupts) =>
    decodeValue(await room.upload(session, n, [encodeValue([frame])], interrupts));
  return { upload, poll: (n) => room.poll({ session, n }) };
}

test("an upload does not take the echo that is to end a poll which is still on its way", () =>
  inWorld(1, async (world) => {
    const { upload, poll } = await openBare(world, ["parts", "replies"]);
    await upload(1, { type: "probe", tag: 0 }, true);
    const answers = [await upload(2, { type: "ack", ranges: [] })];
    const send = (answer) =>
      answers.push(decodeValue(answer).packets.flatMap((each) => decodeValue(each)));
    (await poll(1)).connect({ send, close() {} });
    expect(answers).toEqual([[], [{ type: "echo", tag: 0 }, { type: "acked" }]]);
  }));

test("a client that takes no replies gets no mail with an upload, which could overtake a poll", () =>
  inWorld(1, async (world) => {
    const { upload } = await openBare(world);
    expect(await upload(1, { type: "send", to: "a", n: 1, batch: batch("to itself") })).toEqual([]);
  }));
