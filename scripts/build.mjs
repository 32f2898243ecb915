// Writes dist/assets.js, which holds the demo and the browser build of the client for the Worker to
// serve, and dist/standalone.js, which is the Worker for `signalbox serve`. With --package
// it also compiles the package into dist/.
import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { basename, relative, sep } from "node:path";
import { build } from "esbuild";
import { parse } from "smol-toml";

const MODULES = {
  signalbox: "client/index.ts",
  lite: "client/lite.ts",
  offline: "client/offline/index.ts",
  webrtc: "client/webrtc/index.ts",
  e2ee: "client/e2ee/index.ts",
  files: "client/files/index.ts",
  push: "client/push.ts",
  trystero: "client/trystero/index.ts",
};

const OUTPUT = {
  outdir: ".",
  bundle: true,
  minify: true,
  format: "esm",
  // The browsers of early 2021.
  target: "es2020",
  write: false,
};

const servedFiles = ({ outputFiles }) =>
  outputFiles.map(({ path, text }) => [`/${relative(".", path).replaceAll(sep, "/")}`, text]);

/** One build with shared chunks, so that every module has the same SignalboxError. */
async function clientFiles() {
  const entryPoints = Object.entries(MODULES).map(([name, file]) => ({
    in: file,
    out: `client/${name}`,
  }));
  return servedFiles(
    await build({ ...OUTPUT, entryPoints, splitting: true, chunkNames: "client/chunk-[hash]" }),
  );
}

/** The demo imports the served client, as any page could. */
async function demoFiles() {
  const served = {
    name: "served client",
    setup: ({ onResolve }) =>
      onResolve({ filter: /^signalbox/ }, ({ path }) => ({
        path: `../client/${basename(path)}.js`,
        external: true,
      })),
  };
  const entryPoints = [{ in: "demo/main.ts", out: "demo/main" }];
  const asTheyAre = readdirSync("demo").filter((name) => /\.(html|css|svg)$/.test(name));
  return [
    ...asTheyAre.map((name) => [`/demo/${name}`, readFileSync(`demo/${name}`, "utf8")]),
    ...servedFiles(await build({ ...OUTPUT, entryPoints, plugins: [served] })),
  ];
}

if (process.argv.includes("--package")) {
  rmSync("dist", { recursive: true, force: true });
  for (const project of [".", "client", "cli"]) {
    const args = ["node_modules/typescript/bin/tsc", "-p", project, "--noEmit", "false"];
    execFileSync(process.execPath, args, { stdio: "inherit" });
  }
}

/** Renamed into place, so that a running `wrangler dev` never reads half of it. */
function writeModule(name, values) {
  const lines = Object.entries(values).map(
    ([key, value]) => `export const ${key} = ${JSON.stringify(value)};\n`,
  );
  const draft = `dist/${name}.${process.pid}.tmp`;
  writeFileSync(draft, lines.join(""));
  renameSync(draft, `dist/${name}.js`);
}

async function standalone() {
  const { outputFiles } = await build({
    entryPoints: ["worker/standalone.ts"],
    bundle: true,
    format: "esm",
    conditions: ["workerd"],
    external: ["cloudflare:*"],
    write: false,
  });
  const locked = Object.entries(JSON.parse(readFileSync("package-lock.json", "utf8")).packages)
    .filter(([path]) => /^node_modules\/(workerd|@cloudflare\/workerd-[\w-]+)$/.test(path))
    .map(([path, { dev: _, ...entry }]) => [path, entry]);
  const packages = Object.fromEntries(locked);
  return {
    script: outputFiles[0].text,
    wrangler: parse(readFileSync("wrangler.toml", "utf8")),
    workerd: { version: packages["node_modules/workerd"].version, packages },
  };
}

const files = Object.fromEntries([...(await demoFiles()), ...(await clientFiles())]);
const { version } = JSON.parse(readFileSync("package.json", "utf8"));
mkdirSync("dist", { recursive: true });
writeModule("assets", { version, files });
writeModule("standalone", await standalone());
