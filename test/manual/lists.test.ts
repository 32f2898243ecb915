// The manual's lists and links, held against the source.
import { existsSync, globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { SETTINGS } from "../../durable-objects/shared/near-misses.ts";
import { LIMITS } from "../../durable-objects/shared/settings.ts";
import { statusOf } from "../../protocol/errors.ts";
import { readConfig } from "../../worker/config.ts";
import { readIceConfig } from "../../worker/ice-config.ts";

const read = (file) => readFileSync(file, "utf8");
const found = (text, pattern) => [...text.matchAll(pattern)].map(([, item]) => item);

/** The rows of a page's tables whose first cell is code, by that. */
const rowsOf = (page) =>
  Object.fromEntries(
    [...read(page).matchAll(/^\| `(\w+)` +\|(.*)/gm)].map(([, name, rest]) => [
      name,
      rest.split("|").map((cell) => cell.trim()),
    ]),
  );

test("the settings page has every variable that is read, with its default and its bound", () => {
  const names = new Set();
  const variables = new Proxy({}, { get: (_, name) => void names.add(name) });
  readConfig(variables);
  const { stunUrls } = readIceConfig(variables);
  const rows = rowsOf("docs/settings.md");
  expect(new Set(Object.keys(rows))).toEqual(names);
  expect(new Set(SETTINGS)).toEqual(names);
  expect(rows.STUN_URLS[0]).toBe(`\`${stunUrls}\``);
  for (const [name, limit] of Object.entries(LIMITS)) {
    expect(rows[name].slice(0, 2).map(Number), name).toEqual([limit.default, limit.max]);
  }
});

test("the errors page has every code, with its status and a remedy", () => {
  const codes = found(read("protocol/errors.ts"), /^ {2}\| "(\w+)"/gm);
  const rows = rowsOf("docs/errors.md");
  expect(Object.keys(rows)).toEqual(codes);
  const source = globSync("{client,durable-objects,worker,protocol}/**/*.ts").map(read).join();
  for (const [code, [status, , remedy]] of Object.entries(rows)) {
    expect(status, code).toBe(`${statusOf(code) ?? ""}`);
    expect(remedy, code).not.toBe("");
    expect(source.split(`"${code}"`).length, `${code} is used`).toBeGreaterThan(2);
  }
});

const EXPORTS = {
  "index.ts":
    "HandshakeserverConnector SignalboxError createCode flush getPresence joinRoom mkMailbox openFeed openRoom publish redeemCode sendMail",
  "lite.ts": "HandshakeserverConnector SignalboxError flush mkMailbox",
  "offline/index.ts": "storedOutbox",
  "webrtc/index.ts": "Link connectPeer getIceServers joinMesh rtcInitiator rtcResponder",
  "e2ee/index.ts":
    "createIdentity createKey importIdentity openInbox request secure secureFeed sendSealed",
  "react/index.ts": "useFeed useMessages usePeers useRoom",
  "push.ts": "disablePush enablePush getPushKey",
  "files/index.ts": "openFiles",
  "trystero/index.ts": "getOccupants getRelaySockets joinRoom selfId",
  "token.ts": "createToken",
};

test.for(Object.entries(EXPORTS))(
  "client/%s exports just what the manual names",
  async ([file, names]) => {
    expect(Object.keys(await import(join(process.cwd(), "client", file))).sort()).toEqual(
      names.split(" "),
    );
    for (const name of names.split(" "))
      expect(read("docs/api.md") + read("docs/moving.md")).toMatch(
        new RegExp(`\`(new )?${name}\\b`),
      );
  },
);

test("every link within the manual leads somewhere", () => {
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
  for (const page of globSync(["*.md", "docs/*.md"])) {
    for (const link of found(read(page), /\]\((?!https:)([^)]+)\)/g)) {
      const [path, anchor] = link.split("#");
      const target = path ? join(dirname(page), path) : page;
      expect(existsSync(target), `${page}: ${link}`).toBe(true);
      if (anchor) expect(found(read(target), /^#+ (.*)/gm).map(anchorOf), page).toContain(anchor);
    }
  }
});
