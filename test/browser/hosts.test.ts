// Frameworks that wrap our objects, workers, older browsers and insecure pages.
import { expect } from "vitest";
import { browserTest } from "../support/browser.ts";

const test = browserTest("browser/hosts-page.ts");

test("whatever we hand out works in Vue's ref(), and is known when it is handed back", async ({
  server,
  openPage,
  lobby,
}) => {
  const page = await openPage();
  const results = await page.evaluate(
    async ([url, name]) => {
      const wrap = (thing) => lib.ref(thing).value;
      const next = (source) => new Promise((resolve) => source.onMessage(resolve));
      const both = (make) => Promise.all([make(0, 1), make(1, 0)]).then(wrap);
      const pass = (ends, data) =>
        (ends[0].send(wrap({ data })) && false) || next(ends[1]).then((got) => got.data);
      const rooms = await both((own) =>
        lib.joinRoom(url, name, wrap({ id: `${own}`, meta: { own } })),
      );
      const peers = await both((own, other) => lib.connectPeer(rooms[own], `${other}`));
      await new Promise(peers[0].onPath);
      const meshes = await both((own) => lib.joinMesh(rooms[own]));
      meshes[0].send("1", "mesh");
      const identities = await both(() => lib.createIdentity());
      const channels = await both((own, other) => rooms[own].channel(`${other}`, "secure"));
      const secured = await both((own, other) =>
        lib.secure(channels[own], { identity: identities[own], peer: identities[other].address }),
      );
      wrap(await lib.openInbox(url, identities[1])).onRequest((data) => data);
      const address = (n) => `${n}`.repeat(96);
      const connectors = await both(
        (own, other) =>
          new lib.HandshakeserverConnector({
            serverUrl: url,
            readAddress: address(own),
            writeAddress: address(other),
          }),
      );
      await connectors[0].write("slot");
      const slot = await connectors[1].read();
      const links = await both(
        (own) => new lib.Link({ readWriteInterface: connectors[own], priority: !own }),
      );
      await Promise.all(links.map((link) => link.connect()));
      const results = [
        await pass(peers, "peer"),
        await next(meshes[1]),
        await pass(secured, "secure"),
        await lib.request(url, identities[1].address, "request", { from: identities[0] }),
        slot,
        await pass(links, "link"),
        links[0].connected,
        rooms[0].peers.get("1").meta.own,
      ];
      const replaced = new Promise(secured[0].onClose);
      lib.secure(new Proxy(channels[0], {}), { key: lib.createKey() });
      return [...results, (await replaced).code];
    },
    [server.url, lobby],
  );
  expect(results).toEqual([
    "peer",
    "mesh",
    "secure",
    "request",
    "slot",
    "link",
    true,
    1,
    "replaced",
  ]);
});

/** Takes away what browsers have gained since early 2021. */
function asIn2021() {
  const lacking = [
    [String.prototype, "isWellFormed toWellFormed at"],
    [Array.prototype, "at findLast findLastIndex toSorted toReversed"],
    [Object.getPrototypeOf(Uint8Array.prototype), "at findLast toSorted toReversed"],
    [AbortSignal, "timeout any abort"],
    [Object, "hasOwn groupBy"],
    [Promise, "withResolvers any try"],
    [Crypto.prototype, "randomUUID"],
    [URL, "parse canParse"],
    [window, "structuredClone"],
  ];
  for (const [holder, names] of lacking) for (const name of names.split(" ")) delete holder[name];
}

const TALK = `async (url, name, via) => {
  const { joinRoom, getPresence } = await import(url + "/client/signalbox.js");
  const room = await joinRoom(url, name, { id: "a", ...via });
  const got = [];
  room.onMessage((data) => got.push(data));
  await Promise.all(["\\ud800", "é", new Uint8Array(100000)].map((data) => room.send("a", data)));
  while (got.length < 3) await new Promise((resolve) => setTimeout(resolve, 10));
  const code = await joinRoom(url, "\\ud800").catch(({ code }) => code);
  const { length } = await getPresence(url, name);
  room.close();
  return [got[0].charCodeAt(0), got[1], got[2].length, code, length];
}`;
const TALKED = [0xd800, "é", 100_000, "bad_name", 1];
const talk = (server, lobby, via) => `(${TALK})(...${JSON.stringify([server.url, lobby, via])})`;

test.for([{}, { WebSocket: null }])(
  "the core needs nothing newer than 2021 (%j)",
  async (via, { server, openPage, lobby }) => {
    expect(await (await openPage({ init: asIn2021 })).evaluate(talk(server, lobby, via))).toEqual(
      TALKED,
    );
    const served = await (await fetch(`${server.url}/client/webrtc.js`)).text();
    expect(served).not.toMatch(/this\.#|\?\?=|\|\|=/);
  },
);

test.for([{}, { WebSocket: null }])(
  "it works in a web worker (%j)",
  async (via, { server, openPage, lobby }) => {
    const inWorker = (code) => {
      const worker = new Worker(
        URL.createObjectURL(new Blob([`${code}.then(postMessage)`], { type: "text/javascript" })),
        { type: "module" },
      );
      return new Promise((resolve) => (worker.onmessage = ({ data }) => resolve(data)));
    };
    expect(await (await openPage()).evaluate(inWorker, talk(server, lobby, via))).toEqual(TALKED);
  },
);

test("on an insecure page the core works, and the rest says that it needs HTTPS", async ({
  server,
  openPage,
  lobby,
  chromium,
}) => {
  const page = await openPage({ url: chromium.site.url.replace("127.0.0.1", "insecure.test") });
  expect(await page.evaluate(() => [isSecureContext, typeof crypto.subtle])).toEqual([
    false,
    "undefined",
  ]);
  expect(await page.evaluate(talk(server, lobby, {}))).toEqual(TALKED);
  const messages = await page.evaluate(async (url) => {
    const trystero = await new Function("url", "return import(url)")(`${url}/client/trystero.js`);
    const config = { appId: "app", relayConfig: { urls: [url] } };
    const calls = [
      () => trystero.joinRoom(config, "room"),
      () => trystero.getOccupants(config, "room"),
      () => lib.createIdentity(),
      () => lib.secure({ send() {}, onMessage() {} }, { key: lib.createKey() }),
      () => lib.sendSealed(url, "address", 1),
      () => lib.request(url, "address", 1),
    ];
    return Promise.all(calls.map((call) => Promise.try(call).catch(({ message }) => message)));
  }, server.url);
  expect(messages).toEqual(Array(6).fill(expect.stringContaining("HTTPS")));
});
