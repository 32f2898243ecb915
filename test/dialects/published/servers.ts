// The projects' own servers, on loopback. Each gives the base of its sockets' URLs.
import { once } from "node:events";
import { createServer, Server } from "node:http";
import TrackerServer from "bittorrent-tracker/server";
import { PeerServer } from "peer";
import { vi } from "vitest";

const running = (server, path = "") => ({
  ws: `ws://127.0.0.1:${server.address().port}${path}`,
  close: () => void server.close().closeAllConnections(),
});

export const startPeerServer = () =>
  new Promise((resolve) => {
    // It takes the port 0 for "none", and then uses its default.
    const probe = createServer().listen(0, "127.0.0.1", () => {
      const { port } = probe.address();
      probe.close(() =>
        PeerServer({ host: "127.0.0.1", port }, (server) => resolve(running(server))),
      );
    });
  });

export async function startTracker() {
  const tracker = new TrackerServer({ udp: false, http: false, stats: false, ws: true });
  await new Promise((resolve) => tracker.listen(0, "127.0.0.1", resolve));
  return running(tracker.http);
}

/** Its script listens on every address as it is imported, so that one call is redirected. */
export async function startYWebrtc() {
  const { listen } = Server.prototype;
  const spy = vi.spyOn(Server.prototype, "listen").mockImplementationOnce(function () {
    return listen.call(this, 0, "127.0.0.1");
  });
  await import("./node_modules/y-webrtc/bin/server.js");
  const [server] = spy.mock.contexts;
  spy.mockRestore();
  if (!server.listening) await once(server, "listening");
  return running(server);
}
