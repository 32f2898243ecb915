import { spawn } from "node:child_process";
import { rmSync } from "node:fs";
import { findProgram } from "../../scripts/programs.mjs";
import { freePort, untilListening } from "./programs.ts";
import { temporaryFolder } from "./server.ts";

/** A real coturn on loopback, which relays to loopback alone. */
export async function startCoturn(secret) {
  const [port, folder] = [await freePort(), temporaryFolder()];
  const flags = `-n --no-cli --no-tls --no-dtls --use-auth-secret --static-auth-secret=${secret} --realm=test
    --listening-ip=127.0.0.1 --relay-ip=127.0.0.1 --listening-port=${port} --allow-loopback-peers
    --denied-peer-ip=0.0.0.0-126.255.255.255 --denied-peer-ip=128.0.0.0-255.255.255.255
    --log-file=stdout --pidfile=${folder}/pid --db=${folder}/db`;
  const coturn = spawn(findProgram("turnserver"), flags.split(/\s+/), { stdio: "ignore" });
  await untilListening(coturn, port);
  return {
    url: `turn:127.0.0.1:${port}`,
    close() {
      coturn.kill("SIGKILL");
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
