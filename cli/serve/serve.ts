/** `signalbox serve`: the same Worker as on Cloudflare, on the bare workerd binary. */
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, isIPv6 } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { script } from "#standalone";
import { nearMisses, SETTINGS } from "../../durable-objects/shared/near-misses.ts";
import { accessOf, readConfig } from "../../worker/config.ts";
import { readIceConfig } from "../../worker/ice-config.ts";
import { ACCESS } from "../access.ts";
import { findWorkerd } from "./binary.ts";
import { configOf, SCRIPT_FILE } from "./config.ts";
import { StartFailure } from "./failure.ts";
import { endWithUs, onNpmGone } from "./lifeline.ts";
import { lockFolder } from "./lock.ts";

export interface ServeOptions {
  host: string;
  port: number;
  data: string;
  trustsProxy: boolean;
}

/** workerd would wait for its sockets to close. All that it has confirmed is on disk. */
const GRACE_MS = 300;
const CONTROL_FD = 3;

/** Only the settings reach the Worker. A near miss goes along without its value, for the doctor to find. */
function readSettings(env: NodeJS.ProcessEnv): {
  variables: Record<string, string>;
  access: string;
} {
  const set = SETTINGS.flatMap((name) => (env[name] === undefined ? [] : [[name, env[name]]]));
  const settings = Object.fromEntries(set);
  const access = ACCESS[accessOf(readConfig(settings))];
  readIceConfig(settings);
  const missed = nearMisses(env);
  for (const { message } of missed) console.warn(`Warning: ${message}`);
  return {
    access,
    variables: Object.fromEntries([...set, ...missed.map(({ variable }) => [variable, ""])]),
  };
}

async function checkPort({ host, port }: ServeOptions): Promise<void> {
  const probe = createServer().listen(port, host);
  await once(probe, "listening").catch(({ code }) => {
    const cause = code === "EADDRINUSE" ? "it is in use" : code;
    throw new StartFailure(
      `Cannot listen on port ${port} of ${host}: ${cause}. Give another --port or --host`,
    );
  });
  await new Promise((closed) => probe.close(closed));
}

async function takeFolder(data: string): Promise<{ objects: string; lock: number }> {
  // As `wrangler dev --persist-to` has it, so that either opens the other's folder.
  const objects = join(data, "v3", "do");
  try {
    const isNew = !existsSync(data);
    mkdirSync(objects, { recursive: true, mode: 0o700 });
    if (isNew) writeFileSync(join(data, ".gitignore"), "*\n");
    return { objects, lock: await lockFolder(data) };
  } catch (error) {
    if (error instanceof StartFailure) throw error;
    throw new StartFailure(
      `Cannot use the data folder ${data}: ${(error as NodeJS.ErrnoException).code}`,
    );
  }
}

async function portOf(workerd: ChildProcess): Promise<number> {
  for await (const line of createInterface(workerd.stdio[CONTROL_FD] as Readable)) {
    const { event, port } = JSON.parse(line);
    if (event === "listen") return port;
  }
  throw new StartFailure("workerd did not start. Its own message is above");
}

/** Runs until it is told to stop, and says whether that is how it ended. */
export async function serve(options: ServeOptions): Promise<boolean> {
  const { variables, access } = readSettings(process.env);
  const data = resolve(options.data);
  const host = isIPv6(options.host) ? `[${options.host}]` : options.host;
  const { objects, lock } = await takeFolder(data);
  await checkPort(options);
  const binary = findWorkerd();

  const folder = mkdtempSync(join(tmpdir(), "signalbox-"));
  writeFileSync(join(folder, SCRIPT_FILE), script);
  writeFileSync(
    join(folder, "config.capnp"),
    configOf(Object.keys(variables), options.trustsProxy),
  );
  const args = [
    ...["serve", "--experimental", join(folder, "config.capnp"), `--control-fd=${CONTROL_FD}`],
    ...[`--socket-addr=http=${host}:${options.port}`, `--directory-path=data=${objects}`],
  ];
  const env = { ...process.env, ...variables };
  const workerd = spawn(binary, args, {
    env,
    stdio: ["ignore", "inherit", "inherit", "pipe", lock],
  });
  const exited = once(workerd, "exit");
  endWithUs(workerd);
  function stop(): void {
    workerd.kill("SIGTERM");
    setTimeout(() => workerd.kill("SIGKILL"), GRACE_MS);
  }
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, stop);
  onNpmGone(stop);

  const port = await portOf(workerd).finally(() => rmSync(folder, { recursive: true }));
  console.log(`Signalbox is at http://${host}:${port}
Its data is in ${data}
It is ${access}`);
  const [code, signal] = await exited;
  // Ctrl-C reaches workerd too, and may do so first.
  if (workerd.killed || signal === "SIGINT" || code === 0) return true;
  console.error(`workerd has ended, with ${signal ?? `code ${code}`}`);
  return false;
}
