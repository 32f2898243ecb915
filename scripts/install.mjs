// Installs what a command needs, if it is missing. This file alone must run on Node 20: the other
// scripts get Node 24 from the `node` package that it installs.
import { spawnSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { findChromium, findFirefox, findProgram } from "./programs.mjs";

const run = (command, args, env) =>
  spawnSync(command, args, {
    stdio: "inherit",
    shell: process.platform === "win32",
    env: { ...process.env, ...env },
  }).status === 0;

function installPackages(folder, ...flags) {
  const installed = `${folder}/node_modules/.package-lock.json`;
  const locked = statSync(`${folder}/package-lock.json`).mtimeMs;
  if (existsSync(installed) && statSync(installed).mtimeMs >= locked - 60_000) return;
  if (!run("npm", ["ci", "--include=dev", "--prefix", folder, "--loglevel=error", ...flags]))
    process.exit(1);
}

const FINDERS = {
  chromium: findChromium,
  "firefox-esr": findFirefox,
  coturn: () => findProgram("turnserver"),
  "nats-server": () => findProgram("nats-server"),
  mosquitto: () => findProgram("mosquitto"),
  vde2: () => findProgram("wirefilter"),
  iproute2: () => findProgram("ip"),
};

function installPrograms(wanted) {
  const missing = wanted.filter((name) => !FINDERS[name]());
  if (!missing.length) return;
  const install = ["install", "-y", "--no-install-recommends", ...missing];
  const canInstall = process.getuid?.() === 0 && findProgram("apt-get");
  const quiet = { DEBIAN_FRONTEND: "noninteractive" };
  if (canInstall && run("apt-get", ["update"]) && run("apt-get", install, quiet)) return;
  const names = missing.join(" ");
  console.error(
    `This needs ${names}: run "sudo apt-get install ${names}" or "brew install ${names}" (CHROMIUM and FIREFOX name browsers elsewhere).`,
  );
  process.exit(1);
}

installPackages(".");
if (process.argv.includes("--bench")) {
  installPackages("bench");
  installPackages("test/dialects/published", "--ignore-scripts");
  const link = process.platform === "linux" ? ["vde2", "iproute2"] : [];
  installPrograms(["chromium", "nats-server", "mosquitto", ...link]);
}
if (process.argv.includes("--test-tools")) {
  installPackages("test/dialects/published", "--ignore-scripts");
  installPrograms(["chromium", "firefox-esr", "coturn"]);
}
