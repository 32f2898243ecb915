/** Finds workerd. It is no dependency, so that an app which only imports the client does not get its 160 MB. */
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { workerd } from "#standalone";
import { StartFailure } from "./failure.ts";

/** A version is 1.<date>.<patch>. */
const dateOf = (version: string): number => Number(version.split(".")[1]);

function binaryFrom(place: string): string | undefined {
  try {
    if (!existsSync(place)) return undefined;
    const require = createRequire(place);
    const { version } = require("workerd/package.json");
    return dateOf(version) >= dateOf(workerd.version) ? require("workerd").default : undefined;
  } catch {
    return undefined;
  }
}

/** With npm, so that its registry, proxy and cache apply, and checked against our lock file's hashes. */
function download(folder: string): void {
  console.log(`Installing workerd ${workerd.version} in ${folder}. This happens once.`);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(dirname(folder), { recursive: true });
  const draft = mkdtempSync(`${folder}-`);
  const app = { dependencies: { workerd: workerd.version } };
  const lock = { lockfileVersion: 3, packages: { "": app, ...workerd.packages } };
  writeFileSync(join(draft, "package.json"), JSON.stringify(app));
  writeFileSync(join(draft, "package-lock.json"), JSON.stringify(lock));
  const args =
    "ci --prefix . --ignore-scripts --include=optional --no-audit --no-fund --loglevel=error";
  const { status } = spawnSync("npm", args.split(" "), {
    cwd: draft,
    stdio: ["ignore", "ignore", "inherit"],
    shell: process.platform === "win32",
  });
  // Another server may have done the same meanwhile.
  if (status === 0 && !existsSync(folder)) renameSync(draft, folder);
  else rmSync(draft, { recursive: true, force: true });
}

export function findWorkerd(): string {
  const installed = binaryFrom(fileURLToPath(import.meta.url));
  if (installed) return installed;
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  const folder = join(cache, "signalbox", `workerd-${workerd.version}`);
  const cached = (): string | undefined => binaryFrom(join(folder, "package.json"));
  if (!cached()) download(folder);
  const binary = cached();
  if (binary) return binary;
  throw new StartFailure(
    `workerd could not be installed. Run "npm install workerd@${workerd.version}" beside signalbox`,
  );
}
