// Real Chromium, on pages from another origin than the service's.
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { chromium } from "playwright-core";
import { findChromium } from "../../scripts/programs.mjs";

/** Each of these starts a process for every window, which takes as long as the page itself. */
const WINDOW_FEATURES = [
  "InitialWebUI",
  "PreloadTopChromeWebUI",
  "SpareRendererForSitePerProcess",
  "WebUIOmniboxAimPopup",
  "WebUIOmniboxFullPopup",
  "WebUIOmniboxPopup",
  "WebUIReloadButton",
];

/** `host` is an address in a network namespace of our own, which it may reach too. */
export const launchChromium = (host = "localhost") =>
  chromium.launch({
    executablePath: findChromium(),
    ignoreDefaultArgs: ["--disable-back-forward-cache"],
    args: [
      `--disable-features=WebRtcHideLocalIpsWithMdns,${WINDOW_FEATURES}`,
      "--allow-loopback-in-peer-connection",
      "--use-fake-device-for-media-stream=fps=4",
      "--use-fake-ui-for-media-stream",
      "--disable-quic",
      // Whatever a page or the browser itself asks for, only loopback is ever reached.
      `--host-resolver-rules=MAP insecure.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE ${host}`,
    ],
  });

/** Serves a blank page at every path, and `entry` as the global `lib`. */
export async function startSite(entry) {
  const [{ text }] = buildSync({
    entryPoints: [join(import.meta.dirname, "..", entry)],
    bundle: true,
    globalName: "lib",
    write: false,
    logLevel: "error",
    // For packages that were written with Node in mind.
    banner: {
      js: "var process = { env: {}, nextTick: (run, ...args) => queueMicrotask(() => run(...args)) }, global = globalThis;",
    },
  }).outputFiles;
  const server = createServer((request, response) => {
    const script = request.url === "/lib.js";
    response.setHeader("Content-Type", `text/${script ? "javascript" : "html"}; charset=utf-8`);
    response.end(
      script ? text : '<!doctype html><title>Test</title><script src="/lib.js"></script>',
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections(),
  };
}
