import { readdirSync, readFileSync } from "node:fs";
import { join as joinPath } from "node:path";
import { buildSync } from "esbuild";
import { expect } from "vitest";
import { WebSocket } from "ws";
import { createIdentity, openInbox, request, secure, sendSealed } from "../../client/e2ee/index.ts";
import { fromText } from "../../client/e2ee/text.ts";
import { test } from "../support/fixtures.ts";
import { MODES } from "./relay.ts";

const MARKER = "a marker that the server must never see";
const PLAIN = "a marker that is sent in the clear";

/** The text, and its hex and base64 at every alignment. */
const formsOf = (secret) => {
  const bytes = Buffer.from(secret);
  const shifted = [0, 1, 2].flatMap((skip) =>
    ["base64", "base64url"].map((form) => bytes.subarray(skip).toString(form).slice(0, -4)),
  );
  return [bytes, bytes.toString("hex"), ...shifted];
};

test("a marker in every message is in no frame, and in no byte of the server's storage", async ({
  serve,
  join,
  own,
}) => {
  const server = await serve();
  const frames = [];
  class Tapped extends WebSocket {
    constructor(url, protocols) {
      super(url, protocols);
      frames.push(Buffer.from(`${url} ${protocols}`));
      this.on("message", (data) => frames.push(Buffer.from(data)));
    }
    send(data) {
      frames.push(Buffer.from(data));
      super.send(data);
    }
  }
  const options = { WebSocket: Tapped };
  const message = { text: MARKER, bytes: Buffer.from(MARKER) };

  const [a, b] = [await join(server, "a", options), await join(server, "b", options)];
  for (const [mode, optionsOf] of Object.entries(MODES)) {
    const sides = await optionsOf();
    const [one, two] = await Promise.all([
      secure(a.channel("b", mode), sides[0]),
      secure(b.channel("a", mode), sides[1]),
    ]);
    // Its handler never finishes, so it stays in storage.
    const got = new Promise((seen) => two.onMessage((data) => new Promise(() => seen(data.text))));
    await one.send(message);
    expect(await got).toBe(MARKER);
  }
  const [owner, sender] = [await createIdentity(), await createIdentity()];
  own(await openInbox(server.url, owner, options)).onRequest((data) => data);
  await sendSealed(server.url, owner.address, message, options);
  await sendSealed(server.url, owner.address, message, { ...options, from: sender });
  expect((await request(server.url, owner.address, message, options)).text).toBe(MARKER);
  await a.send("absent", PLAIN);
  await server.stop();

  const files = readdirSync(server.storage, { recursive: true, withFileTypes: true }).filter(
    (entry) => entry.isFile(),
  );
  const stored = files.map((file) => readFileSync(joinPath(file.parentPath, file.name)));
  const hidden = [
    MARKER,
    fromText("identity", owner.export()),
    fromText("address", sender.address),
  ];
  for (const seen of [Buffer.concat(frames), Buffer.concat(stored)]) {
    expect(seen.includes(PLAIN)).toBe(true);
    expect(hidden.flatMap(formsOf).filter((form) => seen.includes(form))).toEqual([]);
  }
});

test("signalbox and signalbox/webrtc pull in no HPKE code, and no package at all", () => {
  const packagesOf = (entry) => {
    const { metafile } = buildSync({
      entryPoints: [entry],
      bundle: true,
      write: false,
      metafile: true,
    });
    return Object.keys(metafile.inputs).filter((path) => /node_modules|e2ee/.test(path));
  };
  expect([...packagesOf("client/index.ts"), ...packagesOf("client/webrtc/index.ts")]).toEqual([]);
  expect(packagesOf("client/e2ee/index.ts").join()).toContain("@hpke/core");
});
