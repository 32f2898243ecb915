// `wrangler dev`, without its look-ups on the network.
import { spawn } from "node:child_process";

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
