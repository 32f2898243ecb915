// No answer is believed unless it is ours.
import { once } from "node:events";
import { createServer } from "node:http";
import { expect } from "vitest";
import * as lib from "../../client/index.ts";
import { getIceServers } from "../../client/webrtc/index.ts";
import { failureOf, test } from "../support/fixtures.ts";

const JSON_TYPE = { "Content-Type": "application/json" };

test.for([
  [200, { "Content-Type": "text/html", "Cache-Control": "no-store" }, "<h1>Sign in</h1>"],
  [200, JSON_TYPE, "[]"],
  [200, JSON_TYPE, '{"status":"ok"}'],
  [200, { ...JSON_TYPE, "Cache-Control": "no-store" }, '{"error":"login required"}'],
  [200, {}, ""],
  [204, {}, ""],
  [404, JSON_TYPE, '{"error":{"code":"not_found","message":"Sign in"}}'],
  [403, { ...JSON_TYPE, "Cache-Control": "no-store" }, '{"error":{"code":"sign_in"}}'],
])(
  "a portal's %i %j %s is a network error, in every call",
  async ([status, headers, body], { own }) => {
    const portal = own(
      createServer((_, response) => response.writeHead(status, headers).end(body)),
    );
    await once(portal.listen(0, "127.0.0.1"), "listening");
    own({ close: () => portal.closeAllConnections() });
    const url = `http://127.0.0.1:${portal.address().port}`;
    const [readAddress, writeAddress] = ["a".repeat(96), "b".repeat(96)];
    const connector = new lib.HandshakeserverConnector({
      serverUrl: url,
      readAddress,
      writeAddress,
      onError() {},
    });
    const calls = {
      write: () => connector.write(1),
      read: () => connector.read(),
      getPresence: () => lib.getPresence(url, "x"),
      createCode: () => lib.createCode(url),
      redeemCode: () => lib.redeemCode(url, "ACDEFGHJ"),
      getIceServers: () => getIceServers(url),
    };
    for (const [name, call] of Object.entries(calls)) {
      expect(await failureOf(call), name).toMatchObject({ code: "network" });
    }
    const { code, cause } = await failureOf(lib.joinRoom(url, "x", { timeoutMs: 1000 }));
    expect([code, cause?.code ?? "network"]).toEqual(["timeout", "network"]);
  },
);
