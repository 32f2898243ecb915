// A TCP proxy on loopback that breaks connections in the ways that real networks do.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { throttled } from "./throttle.ts";

export async function startProxy(targetPort) {
  const links = new Set();
  const proxy = {
    /** What happens to WebSocket upgrades: "pass", "refuse", "stall", or "kill" after the first frame. */
    upgrades: "pass",
    /** Of each connection, each way. */
    bytesPerSecond: Infinity,
    latencyMs: 0,
    /** Whether new connections are swallowed. */
    swallowing: false,
    /** Every byte that passed, if set to an array. */
    tap: undefined,
    upgradesSeen: 0,
    openSockets: () => [...links].filter((link) => link.upgraded && !link.deaf).length,
    cut() {
      for (const link of links) link.destroy();
    },
    /** The present connections carry nothing more, and neither end is ever told. */
    swallow() {
      for (const link of links) link.deaf = link.mute = true;
    },
    /** Requests still arrive, but answers do not. */
    loseAnswers() {
      for (const link of links) link.deaf = true;
    },
    /** Stops reading from the server, as a client that never reads does. */
    stopReading() {
      for (const link of links) link.upstream.pause();
    },
    async dispose() {
      server.close();
      proxy.cut();
    },
  };

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    const link = {
      upstream,
      deaf: proxy.swallowing,
      mute: proxy.swallowing,
      destroy() {
        links.delete(link);
        client.destroy();
        upstream.destroy();
      },
    };
    links.add(link);
    const [toServer, toClient] = [throttled(upstream, proxy), throttled(client, proxy)];
    client.on("data", (chunk) => {
      if (!link.upgraded && /^GET .*\r\nupgrade: websocket/is.test(chunk.toString("latin1"))) {
        proxy.upgradesSeen++;
        if (proxy.upgrades === "refuse")
          return client.end("HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n");
        if (proxy.upgrades === "stall") link.deaf = link.mute = true;
        link.upgraded = true;
        link.doomed = proxy.upgrades === "kill";
      }
      proxy.tap?.push(chunk);
      if (!link.mute) toServer(chunk);
    });
    upstream.on("data", (chunk) => {
      proxy.tap?.push(chunk);
      if (!link.deaf) toClient(chunk);
      if (link.doomed && !chunk.toString("latin1").endsWith("\r\n\r\n")) {
        link.deaf = link.mute = true;
        setTimeout(link.destroy, 20);
      }
    });
    client.on("close", () => {
      if (link.mute) return;
      links.delete(link);
      toServer(null);
    });
    upstream.on("close", () => link.deaf || toClient(null));
    for (const socket of [client, upstream]) socket.on("error", () => {});
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return Object.assign(proxy, { url: `http://127.0.0.1:${server.address().port}` });
}
