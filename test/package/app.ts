// A user's program, which is type-checked and run beside the installed package.
import { joinRoom, type Room, type TxLike } from "signalbox";
import { createKey, secure } from "signalbox/e2ee";
import { openFiles } from "signalbox/files";
import { flush, mkMailbox } from "signalbox/lite";
import { type StoredOutbox, storedOutbox } from "signalbox/offline";
import { createToken } from "signalbox/token";
import { getOccupants } from "signalbox/trystero";
import { connectPeer } from "signalbox/webrtc";

export async function main(url: string): Promise<void> {
  const token: string = await createToken("x".repeat(32), { room: "*" });
  const occupants: string[] = await getOccupants(
    { appId: "app", relayConfig: { urls: [url] } },
    "empty",
  );
  const name = crypto.randomUUID();
  const rooms: Room[] = await Promise.all(
    ["a", "b"].map((id) => joinRoom(url, name, { id, token })),
  );
  // @ts-expect-error: the types are real, and not `any`.
  rooms[0].id satisfies number;

  const key = createKey();
  const ends: TxLike[] = [connectPeer(rooms[0], "b"), connectPeer(rooms[1], "a")];
  const [a, b] = await Promise.all(ends.map((tx) => secure(tx, { key })));
  await a.send(`hello from ${rooms[0].id}`);
  console.log(await new Promise(b.onMessage), ...occupants);
  const [giver, taker] = [openFiles(a), openFiles(b)];
  taker.onFile((file) => file.blob());
  await giver.send(new Blob(["a file"]));
  storedOutbox satisfies () => StoredOutbox;
  // Node 20 has no WebSocket, without which the lite client says so.
  if (typeof WebSocket !== "undefined") {
    const side = await mkMailbox(url, { room: name, side: "A", token });
    side.send("lite");
    await flush(side);
    side.close();
  }
  for (const each of [...ends, ...rooms]) {
    await each.flush?.();
    each.close?.();
  }
}
