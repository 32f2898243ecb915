import { browserTest } from "../support/browser.ts";

/** Keeps every peer connection in `pcs`, and lets `blocked` take all routes from new ones. */
export function trackConnections() {
  window.pcs = [];
  window.livePcs = () => pcs.filter((pc) => pc.signalingState !== "closed");
  window.RTCPeerConnection = class extends RTCPeerConnection {
    constructor(config) {
      super(window.blocked ? { iceTransportPolicy: "relay" } : config);
      pcs.push(this);
    }
    createDataChannel(...args) {
      const channel = super.createDataChannel(...args);
      this.channel ??= channel;
      return channel;
    }
  };
  window.collect = (subscribe) => {
    const items = [];
    subscribe((item) => void items.push(item));
    return items;
  };
  window.until = async (holds) => {
    while (!(await holds())) await new Promise((resolve) => setTimeout(resolve, 20));
  };
  window.camera = () =>
    navigator.mediaDevices.getUserMedia({ video: { width: 160, height: 120 }, audio: true });
  window.framesDecoded = async (receiver) =>
    [...(await receiver.getStats()).values()].find(({ type }) => type === "inbound-rtp")
      ?.framesDecoded ?? 0;
  window.connect = (options) => {
    window.tx = lib.connectPeer(room, room.id === "a" ? "b" : "a", options);
    [window.got, window.paths, window.gaps, window.errors] = [
      tx.onMessage,
      tx.onPath,
      tx.onGap,
      tx.onError,
    ].map(collect);
  };
}

export const together = (pages) =>
  Object.assign(pages, {
    all: (work, arg) => Promise.all(pages.map((page) => page.evaluate(work, arg))),
  });

export const enter = (page, url, name, id) =>
  page.evaluate(
    async ([url, name, id]) =>
      void Object.assign(window, { room: await lib.joinRoom(url, name, { id }) }),
    [url, name, id],
  );

export const test = browserTest().extend({
  /** A page for each id, joined to the test's room as `room`. `all` evaluates in every one. */
  members: ({ openPage, lobby }, use) =>
    use(async (server, ids = ["a", "b"], prepare = () => {}) => {
      const pages = await Promise.all(ids.map(() => openPage({ init: trackConnections })));
      await Promise.all(pages.map((page, i) => prepare(page, ids[i])));
      await Promise.all(pages.map((page, i) => enter(page, server.url, lobby, ids[i])));
      return together(pages);
    }),
});
