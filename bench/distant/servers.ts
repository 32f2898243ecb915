// Runs on the far side of the link, and tells its parent where the servers are.
import { once } from "node:events";
import { createRequire } from "node:module";
import { startServer } from "../../test/support/server.ts";
import { PARTY, startRelayObject } from "../contenders.ts";
import { ADDRESSES } from "./link.ts";

const host = ADDRESSES.servers;
const { PeerServer } = createRequire(new URL("../../test/dialects/published/", import.meta.url))(
  "peer",
);
const PEER_PORT = 9000;

const signalbox = await startServer({}, { entry: "worker/index.ts", host });
const party = await startRelayObject(PARTY, host);
await new Promise((resolve) => PeerServer({ host, port: PEER_PORT }, resolve));
process.send({
  signalbox: { url: signalbox.url },
  party: { url: party.url },
  peer: { host, port: PEER_PORT },
});

await once(process, "SIGTERM");
await Promise.all([signalbox.dispose(), party.dispose()]);
process.exit();
