// Debian's Firefox, driven over WebDriver BiDi, since Playwright drives only builds of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findFirefox } from "../../scripts/programs.mjs";

const PREFERENCES = {
  // No name resolves, so only loopback is ever reached.
  "network.dns.disabled": true,
  "media.navigator.streams.fake": true,
  "media.navigator.permission.disabled": true,
  "media.peerconnection.ice.loopback": true,
  "media.peerconnection.ice.obfuscate_host_addresses": false,
  "media.autoplay.default": 0,
};

async function connect(child) {
  const url = await new Promise((resolve, reject) => {
    let output = "";
    child.stderr.on("data", (chunk) => {
      output += chunk;
      const found = /listening on (ws:\S+)\s/.exec(output);
      if (found) resolve(found[1]);
    });
    child.on("exit", () => reject(new Error(`Firefox ended: ${output}`)));
  });
  const socket = new WebSocket(`${url}/session`);
  await once(socket, "open");
  const calls = [];
  socket.onmessage = ({ data }) => {
    const { id, result, error, message } = JSON.parse(data);
    if (error) calls[id]?.reject(new Error(message));
    else calls[id]?.resolve(result);
  };
  return (method, params) => {
    const call = Promise.withResolvers();
    socket.send(JSON.stringify({ id: calls.push(call) - 1, method, params }));
    return call.promise;
  };
}

/** Only the browser's own window can say which process has a tab. */
async function processOf(call, context) {
  const { contexts } = await call("browsingContext.getTree", { "moz:scope": "chrome" });
  const find = (id) =>
    ChromeUtils.importESModule(
      "chrome://remote/content/shared/NavigableManager.sys.mjs",
    ).NavigableManager.getBrowsingContextById(id).currentWindowGlobal.osPid;
  return evaluate(call, contexts[0].context, find, context);
}

async function evaluate(call, context, work, arg) {
  const { result, exceptionDetails } = await call("script.evaluate", {
    expression: `(async () => JSON.stringify([await (${work})(${JSON.stringify(arg)})]))()`,
    target: { context },
    awaitPromise: true,
  });
  if (exceptionDetails) throw new Error(exceptionDetails.text);
  return JSON.parse(result.value)[0];
}

async function openPage(call, url, options) {
  const { context } = await call("browsingContext.create", options);
  await call("browsingContext.navigate", { context, url, wait: "complete" });
  return {
    evaluate: (work, arg) => evaluate(call, context, work, arg),
    reload: () => call("browsingContext.reload", { context, wait: "complete" }),
    /** Kills the page's process, and so any other page that is in it. */
    crash: async () => process.kill(await processOf(call, context), "SIGKILL"),
    close: () => call("browsingContext.close", { context }),
  };
}

/** Its pages have `evaluate` as Playwright's do, for arguments and results that are JSON. */
export async function launchFirefox(preferences) {
  const profile = mkdtempSync(join(tmpdir(), "signalbox-firefox-"));
  const lines = Object.entries({ ...PREFERENCES, ...preferences }).map(
    ([key, value]) => `user_pref("${key}", ${value});`,
  );
  writeFileSync(join(profile, "user.js"), lines.join("\n"));
  const args = ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"];
  // The last is for `processOf`.
  const child = spawn(findFirefox(), [...args, "--remote-allow-system-access"], {
    stdio: ["ignore", "ignore", "pipe"],
    env: { ...process.env, HOME: profile },
  });
  const exited = once(child, "exit");
  const call = await connect(child);
  await call("session.new", { capabilities: {} });

  return {
    open: (url) => openPage(call, url, { type: "window" }),
    /** Tabs that share storage and processes with no others. */
    async newContext() {
      const { userContext } = await call("browser.createUserContext", {});
      return {
        open: (url) => openPage(call, url, { type: "tab", background: true, userContext }),
        close: () => call("browser.removeUserContext", { userContext }),
      };
    },
    async close() {
      child.kill();
      await exited;
      rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
    },
  };
}
