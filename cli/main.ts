#!/usr/bin/env node
/** The `signalbox` command. It exits with 1 when something is wrong, and with 2 when it was called wrongly. */
import { spawnSync } from "node:child_process";
import { parseArgs } from "node:util";
import { createToken } from "../client/token.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { doctor } from "./doctor.ts";
import { stats } from "./stats.ts";
import { targetOf } from "./target.ts";

const USAGE = `signalbox doctor <url> [--token JWT] [--origin https://app.example.com]
  Checks a deployment. The token may be in SIGNALBOX_TOKEN instead, or is made from AUTH_SECRET.

signalbox stats <url> <room> [--token ADMIN_TOKEN] [--space DIALECT] [--watch] [--json]
  Shows one room's statistics. The token may be in ADMIN_TOKEN instead.

Under npm run, put -- before the arguments.`;

const TEXT = { type: "string" } as const;
const FLAG = { type: "boolean" } as const;

/** Gives the work that the arguments ask for, or throws what is wrong with them. */
function commandOf([name, ...args]: string[]): () => Promise<boolean> {
  const { env } = process;
  if (name === "doctor") {
    const options = { token: TEXT, origin: TEXT };
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
    if (positionals.length !== 1) throw new Error("Give one URL, the deployment's");
    const target = targetOf(positionals[0] as string, values.token ?? env.SIGNALBOX_TOKEN);
    const origin = values.origin && new URL(targetOf(values.origin).url).origin;
    return async () => {
      if (env.AUTH_SECRET)
        target.token ??= await createToken(env.AUTH_SECRET, {
          room: "*",
          aud: env.AUTH_AUDIENCE,
          ttlSeconds: 300,
        });
      return doctor(target, origin);
    };
  }
  if (name === "stats") {
    const options = { token: TEXT, space: TEXT, watch: FLAG, json: FLAG };
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
    const [url, room] = positionals;
    if (!url || !room || positionals.length > 2)
      throw new Error("Give the deployment's URL and a room");
    const target = targetOf(url, values.token ?? env.ADMIN_TOKEN);
    if (!target.token) throw new Error("Give the deployment's ADMIN_TOKEN");
    return () => stats(target, room, values);
  }
  throw new Error("The commands are doctor and stats");
}

async function main(args: string[]): Promise<number> {
  if (args.includes("--help") || args.includes("-h")) {
    console.log(USAGE);
    return 0;
  }
  // Node 20 has its WebSocket behind a flag.
  const flag = "--experimental-websocket";
  if (!globalThis.WebSocket && !process.execArgv.includes(flag)) {
    const again = [flag, "--no-warnings", ...process.argv.slice(1)];
    return spawnSync(process.execPath, again, { stdio: "inherit" }).status ?? 1;
  }
  let command: () => Promise<boolean>;
  try {
    command = commandOf(args);
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    return 2;
  }
  try {
    return (await command()) ? 0 : 1;
  } catch (error) {
    if (!(error instanceof SignalboxError)) throw error;
    console.error(`${error.code}: ${error.message}`);
    return 1;
  }
}

const code = await main(process.argv.slice(2));
// A check that timed out may have left a socket open, so the exit is ours, once the output is out.
process.stdout.write("", () => process.exit(code));
