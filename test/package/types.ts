// A user's types, which are only checked. Each expected error shows that a type is not `any`.
import { getPresence, joinRoom, mkMailbox, openFeed, type Room } from "signalbox";
import { secureFeed } from "signalbox/e2ee";
import { useFeed, useMessages, usePeers, useRoom } from "signalbox/react";
import { connectPeer, joinMesh } from "signalbox/webrtc";

type Move = { x: number };
type Card = { name: string };

const untyped = await joinRoom("", "r", { meta: { a: 1 } });
untyped.setMeta("anything");
untyped.onMessage((data) => data.whatever);
untyped.send("b", 1);

const room = await joinRoom<Move, Card>("", "r", { meta: { name: "Ann" } });
room satisfies Room;
room.onMessage(({ x }) => x.toFixed());
room.channel<string>("b", "chat").send("hello");
// @ts-expect-error
joinRoom<Move, Card>("", "r", { meta: 1 });
// @ts-expect-error
room.send("b", { x: "1" });
// @ts-expect-error
room.channel("b").send("text");
// @ts-expect-error
room.peers.get("b")?.meta.age;
// @ts-expect-error
room.onPresence(({ meta }) => meta.age);
// @ts-expect-error
(await getPresence<Card>("", "r"))[0].meta.age;
// @ts-expect-error
(await mkMailbox<Move>("", { room: "r", side: "A" })).send(1);
// @ts-expect-error
connectPeer<Move>(room, "b").onMessage(({ y }) => y);
// @ts-expect-error
joinMesh<Move>(room).broadcast(1);

const feed = await secureFeed(openFeed<Card>(room), { key: "" });
(await feed.history()).entries[0].data.name.trim();
// @ts-expect-error
feed.publish({ x: 1 });

const state = useRoom<Move, Card>("", "r");
usePeers(state.room)[0].meta.name.trim();
// @ts-expect-error
usePeers(state.room)[0].meta.age;
// @ts-expect-error
useMessages(state.room, ({ y }) => y);
// @ts-expect-error
useFeed<Card>(state.room).publish(1);
