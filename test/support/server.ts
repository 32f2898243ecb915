// The service in a real workerd on loopback, configured from wrangler.toml.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { convertV4MiniflareOptions, Log, LogLevel, Miniflare } from "miniflare";
import { parse } from "smol-toml";

const root = join(import.meta.dirname, "../..");
const config = parse(readFileSync(join(root, "wrangler.toml"), "utf8"));
const bundles = new Map();
const PACKAGE = { "signalbox/worker": "./worker/index.ts", "signalbox/token": "./client/token.ts" };

/** `entry` is a file, or the text of one. */
function bundleWorker(entry) {
  if (!bundles.has(entry)) {
    const options = {
      bundle: true,
      format: "esm",
      write: false,
      conditions: ["workerd"],
      // For the examples, which import the package by its name.
      alias: entry.includes("examples/") ? PACKAGE : {},
      external: ["cloudflare:*"],
    };
    const input = entry.startsWith("export ")
      ? { stdin: { contents: entry, resolveDir: root } }
      : { entryPoints: [entry] };
    bundles.set(
      entry,
      buildSync({ ...options, ...input, absWorkingDir: root }).outputFiles[0].text,
    );
  }
  return bundles.get(entry);
}

/** A Worker of one version in front of the objects of another, as for minutes after a deploy. */
export const mixedWorker = (worker, objects) =>
  `export { default } from ${JSON.stringify(worker)};
   export { PairingCode, Room, Slot } from ${JSON.stringify(objects)};`;

export const SECRET = "a secret that is for these tests alone";

export const temporaryFolder = () => mkdtempSync(join(tmpdir(), "signalbox-"));

const bindings = {
  durableObjects: Object.fromEntries(
    config.durable_objects.bindings.map(({ name, class_name }) => [
      name,
      { className: class_name, useSQLite: true },
    ]),
  ),
  ratelimits: Object.fromEntries(config.ratelimits.map(({ name, ...limit }) => [name, limit])),
};

/** `worker` replaces Miniflare's options for the Worker, such as its bindings. */
export async function startServer(
  vars = {},
  { entry = "test/support/counting-worker.ts", folder, worker, host = "127.0.0.1" } = {},
) {
  const storage = folder ?? temporaryFolder();
  const logs = [];
  let miniflare = null;

  const server = {
    storage,
    logs,
    port: 0,
    timeScale: vars.SIGNALBOX_TIME_SCALE,
    async start(newVars = vars) {
      miniflare = new Miniflare(
        convertV4MiniflareOptions({
          log: new Log(LogLevel.NONE),
          handleStructuredLogs: ({ message }) => logs.push(message),
          cf: false,
          resourcePersistencePath: storage,
          name: config.name,
          modules: true,
          script: bundleWorker(entry),
          compatibilityDate: config.compatibility_date,
          compatibilityFlags: config.compatibility_flags,
          // No test may hand a browser the public STUN server.
          bindings: { STUN_URLS: "", ...newVars },
          // Straight into workerd, with no proxy between that would smooth over a broken socket.
          unsafeDirectSockets: [{ host, port: server.port }],
          ...bindings,
          ...worker,
        }),
      );
      server.port = Number((await miniflare.unsafeGetDirectURL()).port);
      server.url = `http://${host}:${server.port}`;
      server.ws = `ws://${host}:${server.port}`;
    },
    /** Miniflare ends workerd with SIGKILL, so this is a crash. */
    async stop() {
      await miniflare?.dispose();
      miniflare = null;
    },
    async restart(newVars) {
      await server.stop();
      await server.start(newVars);
    },
    async wipe() {
      await server.stop();
      rmSync(storage, { recursive: true, force: true });
      await server.start();
    },
    async dispose() {
      await server.stop();
      if (!folder) rmSync(storage, { recursive: true, force: true });
    },
    /** It needs the option `inspectorPort`. */
    inspectorUrl: async () => `${await miniflare.getInspectorURL()}core:user:${config.name}`,
    /** Makes an object hibernate now. */
    evict: (name, className = "Room") =>
      miniflare
        .unsafeEvictDurableObject(config.name, className, { name, webSockets: "hibernate" })
        .catch((error) => {
          // On a slow machine it may have done so by itself.
          if (!error.message.includes("not currently running")) throw error;
        }),
    /** Has storage or the stubs throw, as the platform does. With no argument, that ends. */
    fail: (how) => fetch(`${server.url}/fail?${new URLSearchParams(how)}`),
    counters: async (object) =>
      (await fetch(`${server.url}/counters?object=${encodeURIComponent(object)}`)).json(),
  };
  await server.start();
  return server;
}

/** The Worker as it is deployed, with no counters. */
export const startSignalbox = (vars) => startServer(vars, { entry: "worker/index.ts" });
