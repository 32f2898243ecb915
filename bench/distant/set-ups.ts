// From nothing to a message on a direct WebRTC channel. Both peers are in Chromium, at the same distance
// from the server, and the first is already waiting.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { launchChromium, startSite } from "../../test/support/chromium.ts";
import { interleave } from "../measure.ts";

/** These run in a page. `call` resolves when the other side has answered over the direct channel. */
const SIGNALBOX = {
  async wait([{ signalbox }, name, id, other]) {
    const tx = lib.connectPeer(await lib.joinRoom(signalbox.url, name, { id }), other);
    tx.onMessage((data) => tx.send(data));
  },
  async call([{ signalbox }, name, other, id]) {
    const started = performance.now();
    const tx = lib.connectPeer(lib.openRoom(signalbox.url, name, { id }), other);
    await new Promise(tx.onPath);
    tx.send("hello");
    await new Promise(tx.onMessage);
    return performance.now() - started;
  },
};

const PEER_JS = {
  async wait([{ peer }, name]) {
    const own = new lib.Peer(name, { ...peer, secure: false, config: { iceServers: [] } });
    own.on("connection", (channel) => channel.on("data", (data) => channel.send(data)));
    await new Promise((resolve) => own.on("open", resolve));
  },
  async call([{ peer }, name]) {
    const started = performance.now();
    // With an id of its own, it saves the request for one.
    const own = new lib.Peer(`${name}-2`, { ...peer, secure: false, config: { iceServers: [] } });
    await new Promise((resolve) => own.on("open", resolve));
    const channel = own.connect(name, { reliable: true });
    await new Promise((resolve) => channel.on("open", resolve));
    channel.send("hello");
    await new Promise((resolve) => channel.on("data", resolve));
    return performance.now() - started;
  },
};

export async function raceSetUps(servers, rounds) {
  const [browser, ours, theirs] = await Promise.all([
    launchChromium(servers.peer.host),
    startSite("browser/page.ts"),
    startSite("dialects/published/page.ts"),
  ]);
  const setUp =
    (site, { wait, call }, ids = []) =>
    async () => {
      const pages = [await browser.newPage(), await browser.newPage()];
      for (const page of pages) await page.goto(site.url);
      const args = [servers, randomUUID(), ...ids];
      await pages[0].evaluate(wait, args);
      await sleep(300);
      const ms = await pages[1].evaluate(call, args);
      for (const page of pages) await page.close();
      return { ms };
    };
  const race = (title, ids) =>
    interleave(
      title,
      { Signalbox: setUp(ours, SIGNALBOX, ids), PeerJS: setUp(theirs, PEER_JS) },
      2 * rounds,
    );
  try {
    // The order of the two ids decides who offers.
    return [
      ...(await race("To a direct WebRTC channel, if the newcomer offers", ["b", "a"])),
      ...(await race("The same, if the peer that waits offers", ["a", "b"])),
    ];
  } finally {
    await Promise.all([browser.close(), ours.close(), theirs.close()]);
  }
}
