// What an app ships for each part of the client: bundled, minified and gzipped.
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";

const PARTS = {
  "signalbox/lite: mkMailbox, flush, the connector":
    'export { flush, HandshakeserverConnector, mkMailbox } from "./lite.ts";',
  "joinRoom, mkMailbox": 'export { joinRoom, mkMailbox } from "./index.ts";',
  "joinRoom, mkMailbox, openFeed": 'export { joinRoom, mkMailbox, openFeed } from "./index.ts";',
  "openRoom, storedOutbox":
    'export { openRoom } from "./index.ts"; export { storedOutbox } from "./offline/index.ts";',
  HandshakeserverConnector: 'export { HandshakeserverConnector } from "./index.ts";',
  "joinRoom, connectPeer":
    'export { joinRoom } from "./index.ts"; export { connectPeer } from "./webrtc/index.ts";',
};

function gzippedBytes(contents) {
  const [{ contents: code }] = buildSync({
    stdin: { contents, resolveDir: join(import.meta.dirname, "../client") },
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    write: false,
  }).outputFiles;
  return gzipSync(code, { level: 9 }).length;
}

export const clientSizes = () =>
  Object.fromEntries(Object.entries(PARTS).map(([name, code]) => [name, gzippedBytes(code)]));
