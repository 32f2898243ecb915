// The package as its users get it. npm runs offline, on the cache that installing this checkout filled.
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { basename, join } from "node:path";
import { parse } from "smol-toml";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { familyOf, isRunning, untilServing } from "../serve/support.ts";
import { collect, failureOf, SECRET, test, untilOnSocket } from "../support/fixtures.ts";
import { runProgram, startProgram } from "../support/programs.ts";
import { temporaryFolder } from "../support/server.ts";

const INSTALL_MS = 400_000;
const root = process.cwd();
const scratch = temporaryFolder();
const checkout = join(scratch, "checkout");
const tarball = join(scratch, `signalbox-${JSON.parse(readFileSync("package.json")).version}.tgz`);
const tool = (name) => join(root, "node_modules/.bin", name);

// What `npm test` tells its scripts of this checkout must not reach the other projects.
const inherited = Object.entries(process.env).filter(
  ([name]) => !/^npm_config_(local_)?prefix$/.test(name),
);
const env = {
  ...Object.fromEntries(inherited),
  npm_config_offline: "true",
  npm_config_audit: "false",
};
const run = (cwd, command, ...args) => runProgram(command, args, { cwd, env });

beforeAll(async () => {
  const filter = (path) =>
    !/^(node_modules|dist|\.git|\.wrangler|\.dev\.vars)$/.test(basename(path));
  cpSync(root, checkout, { recursive: true, filter });
  const author = [
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@localhost",
    "-c",
    "commit.gpgsign=false",
  ];
  for (const args of [["init"], ["add", "."], [...author, "commit", "-m", "test"]])
    await run(checkout, "git", ...args);
  symlinkSync(join(root, "node_modules"), join(checkout, "node_modules"));
  await run(checkout, "npm", "run", "build");
  await run(checkout, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch);
}, INSTALL_MS);

afterAll(() => rmSync(scratch, { recursive: true, force: true }));

/** A new app, locked to the versions that the cache has, with the package and Trystero's core. */
async function install(folder, source) {
  mkdirSync(folder);
  const { packages } = JSON.parse(readFileSync("package-lock.json"));
  const core = "@trystero-p2p/core";
  const app = {
    type: "module",
    dependencies: { [core]: packages[`node_modules/${core}`].version },
  };
  const locked = Object.entries(packages).filter(([path, { dev }]) => !dev || path.endsWith(core));
  const lock = { lockfileVersion: 3, packages: { ...Object.fromEntries(locked), "": app } };
  writeFileSync(join(folder, "package.json"), JSON.stringify(app));
  writeFileSync(join(folder, "package-lock.json"), JSON.stringify(lock));
  await run(folder, "npm", "install", source);
  cpSync("examples/mounted", folder, { recursive: true });
  for (const file of ["app.ts", "types.ts"]) cpSync(`test/package/${file}`, join(folder, file));
}

function typecheck(folder, file, compilerOptions) {
  const options = { strict: true, module: "nodenext", noEmit: true, types: [], ...compilerOptions };
  writeFileSync(
    join(folder, "tsconfig.json"),
    JSON.stringify({ compilerOptions: options, files: [file] }),
  );
  return run(folder, tool("tsc"), "-p", ".");
}

test("publint and Are the Types Wrong pass", async () => {
  expect(await run(scratch, tool("publint"), "run", "--strict", tarball)).toContain("All good");
  await run(scratch, tool("attw"), "--profile", "esm-only", "--no-definitely-typed", tarball);
});

describe.for([
  ["a tarball", tarball],
  ["git", `git+file://${checkout}`],
])("installed from %s", ([name, source]) => {
  const folder = join(scratch, name);
  beforeAll(() => install(folder, source), INSTALL_MS);

  test("it brings no development tool", () => {
    const names = readdirSync(join(folder, "node_modules")).filter((entry) => entry[0] !== ".");
    expect(names).toEqual([
      "@block65",
      "@hpke",
      "@trystero-p2p",
      "hono",
      "itty-durable",
      "itty-router",
      "jose",
      "signalbox",
      "uint8array-extras",
      "valibot",
    ]);
  });

  test("every entry point has its types, a room works, and so does the command", async ({
    server,
  }) => {
    await typecheck(folder, "app.ts", { lib: ["es2022", "dom"] });
    await typecheck(folder, "types.ts", { lib: ["es2022", "dom"] });
    const workers = join(root, "node_modules/@cloudflare/workers-types");
    await typecheck(folder, "worker.ts", { lib: ["es2022"], types: [workers], skipLibCheck: true });
    const main = `await (await import("./app.ts")).main("${server.url}")`;
    expect(await run(folder, process.execPath, "--input-type=module", "-e", main)).toBe(
      "hello from a\n",
    );
    expect(
      await run(folder, join(folder, "node_modules/.bin/signalbox"), "doctor", server.url),
    ).toContain("All is well");
  });

  test("npx signalbox serve installs workerd, runs on the system's Node, and ends with npx", async ({
    own,
  }) => {
    // Without this checkout's tools, among which is a newer Node.
    const PATH = env.PATH.split(":")
      .filter((part) => !part.includes("node_modules/.bin"))
      .join(":");
    const options = { cwd: folder, env: { ...env, PATH, XDG_CACHE_HOME: join(scratch, "cache") } };
    const server = await untilServing(
      own(startProgram("npx", ["signalbox", "serve", "--port", "0"], options)),
    );
    expect(server.output.includes("Installing workerd")).toBe(name === "a tarball");
    expect(await runProgram("npx", ["signalbox", "doctor", server.url], options)).toContain(
      "All is well",
    );
    const family = familyOf(server.pid);
    server.close(name === "git" ? "SIGKILL" : "SIGTERM");
    await expect.poll(() => family.filter(isRunning)).toEqual([]);
  });

  test("the example mounts it under a prefix, behind its own login", async ({ serve, own }) => {
    const server = await serve({ COOKIE_SECRET: SECRET }, { entry: join(folder, "worker.ts") });
    const url = `${server.url}/signal`;
    const login = await fetch(`${server.url}/login/alice`, { method: "POST" });
    const headers = { Cookie: login.headers.get("Set-Cookie").split(";")[0] };
    const cookieJar = {
      fetch: (to, init) => fetch(to, { ...init, headers }),
      WebSocket: class extends WebSocket {
        constructor(to, protocols) {
          super(to, { protocols, headers });
        }
      },
    };
    const asBob = [{ id: "bob" }, { user: "bob" }, { user: "bob", WebSocket: null }];
    for (const options of [{ id: "alice" }, ...asBob.map((bob) => ({ ...cookieJar, ...bob }))]) {
      expect(await failureOf(joinRoom(url, "a/b", options))).toMatchObject({ code: "forbidden" });
    }
    const read = async (path) => (await cookieJar.fetch(`${url}/v1/rooms/r/${path}`)).status;
    const paths = ["feed?user=alice", "feed?user=bob", "mail?id=alice", "mail?id=bob"];
    expect(await Promise.all(paths.map(read))).toEqual([200, 403, 200, 403]);
    for (const [transport, via] of Object.entries({ websocket: {}, http: { WebSocket: null } })) {
      const room = own(await joinRoom(url, transport, { ...cookieJar, ...via, id: "alice" }));
      if (transport === "websocket") await untilOnSocket(room);
      const got = collect(room.onMessage);
      await room.send("alice", room.transport);
      await expect.poll(() => got).toEqual([transport]);
    }
    expect(own(await joinRoom(url, "nameless", cookieJar)).id).toMatch(/^~/);
    const [page, module] = [await fetch(url), await fetch(`${url}/client/signalbox.js`)];
    expect([page.url, page.status, module.status]).toEqual([`${url}/`, 200, 200]);
  });
});

test("the example's wrangler.toml has the bindings of ours", () => {
  const [ours, example] = ["wrangler.toml", "examples/mounted/wrangler.toml"].map((file) => {
    const { name, main, build, send_metrics, ...rest } = parse(readFileSync(file, "utf8"));
    return rest;
  });
  expect(example).toEqual(ours);
});
