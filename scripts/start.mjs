// `wrangler dev`, without its look-ups on the network.
import { spawn } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { parseEnv } from "node:util";
import { parse } from "smol-toml";
import { nearMisses } from "../durable-objects/shared/near-misses.ts";

// The Worker logs the same, but only at its first request.
const args = process.argv.slice(2).flatMap((arg) => arg.replace(/^--var=/, "--var\0").split("\0"));
const given = args.filter(
  (_, index) => args.slice(0, index).findLast((arg) => arg.startsWith("--")) === "--var",
);
const variables = {
  ...parse(readFileSync("wrangler.toml", "utf8")).vars,
  ...(existsSync(".dev.vars") && parseEnv(readFileSync(".dev.vars", "utf8"))),
  ...Object.fromEntries(given.map((pair) => [pair.split(":")[0], ""])),
};
for (const { message } of nearMisses(variables)) console.warn(`Warning: ${message}`);

const wrangler = spawn(
  process.execPath,
  ["node_modules/wrangler/bin/wrangler.js", "dev", ...process.argv.slice(2)],
  {
    stdio: "inherit",
    env: { CLOUDFLARE_CF_FETCH_ENABLED: "false", WRANGLER_HIDE_BANNER: "true", ...process.env },
  },
);
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => wrangler.kill(signal));
// npm runs this through a shell, which may die of a signal without passing it on.
const parent = process.ppid;
setInterval(() => process.ppid === parent || wrangler.kill(), 500);
wrangler.on("exit", (code) => process.exit(code ?? 1));
