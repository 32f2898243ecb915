// Writes dist/assets.js, which holds the demo and the browser build of the client for the Worker to
// serve. With --package it also compiles the package into dist/.
import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { relative, sep } from "node:path";
import { build } from "esbuild";

const MODULES = {
  signalbox: "client/index.ts",
  webrtc: "client/webrtc/index.ts",
  e2ee: "client/e2ee/index.ts",
  trystero: "client/trystero/index.ts",
};

async function browserFiles() {
  const entries = Object.entries(MODULES).map(([name, file]) => ({
    in: file,
    out: `client/${name}`,
  }));
  // One build with shared chunks, so that every module has the same SignalboxError.
  const { outputFiles } = await build({
    entryPoints: entries,
    chunkNames: "client/chunk-[hash]",
    outdir: ".",
    bundle: true,
    splitting: true,
    minify: true,
    format: "esm",
    target: "es2022",
    write: false,
  });
  return outputFiles.map(({ path, text }) => [
    `/${relative(".", path).replaceAll(sep, "/")}`,
    text,
  ]);
}

if (process.argv.includes("--package")) {
  rmSync("dist", { recursive: true, force: true });
  for (const project of [".", "client"]) {
    const args = ["node_modules/typescript/bin/tsc", "-p", project, "--noEmit", "false"];
    execFileSync(process.execPath, args, { stdio: "inherit" });
  }
}

const demo = readdirSync("demo").map((name) => [
  `/demo/${name}`,
  readFileSync(`demo/${name}`, "utf8"),
]);
const files = Object.fromEntries([...demo, ...(await browserFiles())]);
const { version } = JSON.parse(readFileSync("package.json", "utf8"));
mkdirSync("dist", { recursive: true });
// Renamed into place, so that a running `wrangler dev` never reads half of it.
const draft = `dist/assets.${process.pid}.tmp`;
writeFileSync(
  draft,
  `export const version = "${version}";\nexport const files = ${JSON.stringify(files)};\n`,
);
renameSync(draft, "dist/assets.js");
