// node test/stored/write-v1.ts FOLDER: how version 0.1 wrote the folder v1-busy.
import { generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { importReleased } from "../released/index.ts";
import { openNative, openSocket } from "../support/sockets.ts";
import { AHEAD_MS, startWriting, until } from "./writing.ts";

const { joinRoom } = await importReleased("0.1", "client/index.ts");
const { server, mail, finish } = await startWriting("0.1", { MAIL_TTL_SECONDS: 3 });

// Mail that expired before its reader came. The keeper stops the room from deleting itself.
const keeper = await joinRoom(server.url, "busy", { id: "keeper" });
await mail("busy", "early", "late", "lost", "lost too");
await sleep(3100);
await fetch(`${server.url}/v1/rooms/busy/mail?id=late`);
await server.restart({});
keeper.close();

// Forty senders to one reader, who has handled the first 38 and the middle of the last batch.
for (let n = 0; n < 39; n++) await mail("busy", `s${n}`, "reader", n);
await mail("busy", "s39", "reader", "kept", "handled", "handled", "kept too", "handled");
const reader = await openNative(server, "busy", { id: "reader", client: "client of reader" });
reader.say({
  type: "ack",
  ranges: [
    [1, 38],
    [41, 42],
    [44, 44],
  ],
});
await until(() => reader.of("acked").length);
reader.close();

// A transient member's mailbox, whose life is its client's name.
const visitor = { id: "visitor", client: "client of visitor", transient: true };
const transient = await openNative(server, "busy", visitor);
await mail("busy", "host", "visitor", "first", "second");
transient.close();

// NoisyTransfer's client with a cursor from another life, so that its numbers go on from 7.
await mail("noisy", "A", "B", "eighth");
const noisy = await openSocket(`${server.ws}/ws?appID=noisy&side=B&sid=`);
noisy.say({ type: "hello", deliveredUpTo: 7 });
await until(() => noisy.of("deliver").length);
noisy.close();

// A DCP vault with its key, one request that has its response, and one that waits.
const timestamp = new Date(Date.now() + AHEAD_MS).toISOString();
const { publicKey, privateKey } = generateKeyPairSync("ed25519");
const nonce = randomBytes(32);
const signed = Buffer.concat([Buffer.from(`vault${timestamp}`), nonce]);
const vault = await openSocket(`${server.ws}/dcp/vault/ws`);
vault.say({
  type: "register",
  payload: {
    vault_id: "vault",
    public_key: "unused",
    signing_public_key: publicKey
      .export({ type: "spki", format: "der" })
      .subarray(-32)
      .toString("base64"),
    timestamp,
    nonce: nonce.toString("base64"),
    signature: sign(null, signed, privateKey).toString("base64"),
  },
});
await until(() => vault.of("ack").length);
for (const request_id of ["answered", "waiting"]) {
  const request = { version: "1", vault_id: "vault", request_id, action_type: "read" };
  await fetch(`${server.url}/dcp/vault/relay/request`, {
    method: "POST",
    body: JSON.stringify({ ...request, encrypted_payload: "YXNr", expires_at: "2101-01-01" }),
  });
}
vault.say({ type: "response", payload: { request_id: "answered", encrypted_payload: "eWVz" } });
await until(() => vault.of("ack").length === 2);
vault.close();
await Promise.all([reader, transient, noisy, vault].map(({ closed }) => closed));
await finish({ vaultKey: privateKey.export({ format: "jwk" }) });
