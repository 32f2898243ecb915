#!/usr/bin/env node
/** The `signalbox` command. It exits with 1 when something is wrong, and with 2 when it was called wrongly. */
import { spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { parseArgs } from "node:util";
import { createToken } from "../client/token.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { doctor } from "./doctor.ts";
import { keys } from "./keys.ts";
import { StartFailure } from "./serve/failure.ts";
import { stats } from "./stats.ts";
import { targetOf } from "./target.ts";

const USAGES: Record<string, string> = {
  serve: `signalbox serve [--port 8787] [--data ./signalbox-data] [--host 127.0.0.1] [--trust-proxy]
  Runs the service on this machine. Its settings, such as AUTH_SECRET, come from the environment.
  With --trust-proxy, X-Forwarded-For says whom a request is from.`,
  doctor: `signalbox doctor <url> [--token JWT] [--origin https://app.example.com]
  Checks a deployment. The token may be in SIGNALBOX_TOKEN instead, or is made from AUTH_SECRET.`,
  keys: `signalbox keys [--subject mailto:you@example.com] [--webhook URL]
  Prints fresh secrets and VAPID keys, as an environment file. The subject is how a push service reaches you.`,
  stats: `signalbox stats <url> <room> [--token ADMIN_TOKEN] [--space DIALECT] [--watch] [--json]
  Shows one room's statistics. The token may be in ADMIN_TOKEN instead.`,
};

const usageOf = (name = ""): string =>
  Object.hasOwn(USAGES, name)
    ? (USAGES[name] as string)
    : [
        ...Object.values(USAGES),
        "signalbox --version",
        "Under npm run, put -- before the arguments.",
      ].join("\n\n");

const TEXT = { type: "string" } as const;
const FLAG = { type: "boolean" } as const;

/** Gives the work that the arguments ask for, or throws what is wrong with them. */
function commandOf([name, ...args]: string[]): () => Promise<boolean> {
  const { env } = process;
  if (name === "serve") {
    const options = { port: TEXT, data: TEXT, host: TEXT, "trust-proxy": FLAG };
    const { values } = parseArgs({ args, options });
    const { port = "8787", data = "signalbox-data", host = "127.0.0.1" } = values;
    if (!/^\d{1,5}$/.test(port) || Number(port) > 65_535)
      throw new Error("--port must be a number up to 65535");
    if (!data || !host) throw new Error("--data and --host must not be empty");
    const given = {
      port: Number(port),
      data,
      host: host.replace(/^\[(.*)\]$/, "$1"),
      trustsProxy: !!values["trust-proxy"],
    };
    return async () => (await import("./serve/serve.ts")).serve(given);
  }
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
  if (name === "keys") {
    const { values } = parseArgs({ args, options: { subject: TEXT, webhook: TEXT } });
    const { subject, webhook } = values;
    if (subject !== undefined && !/^(mailto:[^\s@]+@[^\s@]+|https:\/\/\S+)$/.test(subject))
      throw new Error("--subject must be like mailto:you@example.com, or an https:// URL");
    if (webhook !== undefined && !/^https?:\/\/\S+$/.test(webhook))
      throw new Error("--webhook must be a URL that starts with https://");
    if (/["$`\\]/.test(`${subject}${webhook}`))
      throw new Error('An environment file cannot hold ", $, ` or \\. Percent-encode them');
    return async () => {
      console.log(keys(values));
      return true;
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
  throw new Error("The commands are serve, doctor, keys and stats");
}

async function main(args: string[]): Promise<number> {
  if (args.includes("--help") || args.includes("-h")) {
    console.log(usageOf(args[0]));
    return 0;
  }
  if (args[0] === "--version" || args[0] === "-v") {
    console.log(createRequire(import.meta.url)("signalbox/package.json").version);
    return 0;
  }
  // Node 20 has its WebSocket behind a flag.
  const flag = "--experimental-websocket";
  if (args[0] === "doctor" && !globalThis.WebSocket && !process.execArgv.includes(flag)) {
    const again = [flag, "--no-warnings", ...process.argv.slice(1)];
    return spawnSync(process.execPath, again, { stdio: "inherit" }).status ?? 1;
  }
  let command: () => Promise<boolean>;
  try {
    command = commandOf(args);
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${usageOf(args[0])}`);
    return 2;
  }
  try {
    return (await command()) ? 0 : 1;
  } catch (error) {
    if (error instanceof StartFailure) console.error(error.message);
    else if (error instanceof SignalboxError) console.error(`${error.code}: ${error.message}`);
    else throw error;
    return 1;
  }
}

const code = await main(process.argv.slice(2));
// A check that timed out may have left a socket open, so the exit is ours, once the output is out.
process.stdout.write("", () => process.exit(code));
