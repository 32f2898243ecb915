// Data, media and files in Chromium, in Firefox, and between the two.
import { describe, expect } from "vitest";
import { launchFirefox } from "../support/firefox.ts";
import { range } from "../support/fixtures.ts";
import { test as base, enter, together, trackConnections } from "./pages.ts";

const test = base.extend({
  firefox: [
    // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern.
    async ({}, use) => {
      const firefox = await launchFirefox();
      await use(firefox);
      await firefox.close();
    },
    { scope: "file" },
  ],
  join: ({ firefox, chromium, openPage, own, server, lobby }, use) =>
    use(async (browser, id) => {
      const page =
        browser === "Firefox" ? own(await firefox.open(chromium.site.url)) : await openPage();
      await page.evaluate(trackConnections);
      await enter(page, server.url, lobby, id);
      return page;
    }),
});

const both = (value) => [value, value];

describe.for([
  ["Chromium", "Chromium"],
  ["Firefox", "Firefox"],
  ["Firefox", "Chromium"],
  ["Chromium", "Firefox"],
])("%s and %s", ([first, second]) => {
  async function pair(join) {
    const pages = together([await join(first, "a"), await join(second, "b")]);
    await pages.all(() => connect());
    return pages;
  }

  test("messages and a file arrive while the path goes direct, breaks and returns", async ({
    join,
  }) => {
    const pages = await pair(join);
    await pages.all(async () => {
      for (let n = 0; n < 900; n++) {
        if (n === 300) await until(() => tx.path === "direct");
        if (n === 600 && room.id === "a") livePcs()[0].channel.close();
        tx.send({ n, padding: new Uint8Array(n % 100 ? 1 : 2e6) });
      }
    });
    await expect
      .poll(() => pages.all(() => [got.map(({ n }) => n), gaps, tx.path]))
      .toEqual(both([range(900), [], "direct"]));
    const texts = await pages.all(async () => {
      const files = lib.openFiles(
        lib.connectPeer(room, room.id === "a" ? "b" : "a", { label: "f" }),
      );
      const sent = files.send(new Blob([room.id.repeat(3e6)]));
      const text = await (await (await new Promise(files.onFile)).blob()).text();
      await sent;
      return [text.length, [...new Set(text)]];
    });
    expect(texts).toEqual([
      [3e6, ["b"]],
      [3e6, ["a"]],
    ]);
  });

  test("both add a camera at once, swap it 140 times, and frames are decoded on one path", async ({
    join,
  }) => {
    const pages = await pair(join);
    await pages.all(() => until(() => tx.path === "direct"));
    await pages.all(async () => {
      window.tracks = collect(tx.onTrack);
      const stream = await camera();
      [window.video] = stream.getVideoTracks();
      for (const track of stream.getTracks()) tx.addTrack(track, stream);
      await until(() => tracks.length === 2);
      const theirs = tracks.find(({ kind }) => kind === "video");
      window.decodesMore = async () => {
        const before = await framesDecoded(tx.getReceiver(theirs));
        await until(async () => (await framesDecoded(tx.getReceiver(theirs))) > before + 5);
      };
      await decodesMore();
    });
    const offers = await pages.all(async () => {
      const [pc] = pcs;
      let described = 0;
      const { setLocalDescription } = pc;
      pc.setLocalDescription = (...args) => ++described && setLocalDescription.apply(pc, args);
      for (let swap = 0; swap < 140; swap++) {
        const [old, next] = [video, video.clone()];
        await tx.replaceTrack(old, next);
        old.stop();
        video = next;
      }
      await decodesMore();
      return [described, tx.getSender(video).track === video];
    });
    expect(offers).toEqual(both([0, true]));
    expect(await pages.all(() => [paths, pcs.length, errors])).toEqual(both([["direct"], 1, []]));
  });
});

test("removing and adding a track 30 times keeps the description flat", async ({ join }) => {
  const pages = together([await join("Chromium", "a"), await join("Firefox", "b")]);
  await pages.all(async () => {
    connect();
    window.tracks = collect(tx.onTrack);
    window.removed = collect(tx.onTrackRemoved);
    [window.video] = (await camera()).getVideoTracks();
  });
  for (const _ of range(30)) {
    await pages.all(() => tx.addTrack(video) ?? until(() => tracks.length > removed.length));
    await pages.all(() => tx.removeTrack(video) ?? until(() => tracks.length === removed.length));
  }
  for (const count of await pages.all(() => pcs[0].getTransceivers().length))
    expect(count).toBeLessThanOrEqual(2);
});

test("a mesh's streams come with their meta, also to one who joins later", async ({ join }) => {
  const call = async () => {
    window.mesh = lib.joinMesh(room);
    window.shown = new Map();
    mesh.onStream((stream, info) => shown.set(stream, info));
    mesh.onStreamRemoved((stream) => shown.delete(stream));
    window.limited = [];
    mesh.onPeerJoin((id, tx) => tx.onSender((_, { kind }) => limited.push(`${id} ${kind}`)));
    window.stream = await camera();
    mesh.addStream(stream, { name: room.id.toUpperCase() });
  };
  const seen = (page) =>
    expect.poll(() =>
      page.evaluate(async () => {
        const each = [...shown].map(async ([stream, { from, meta }]) => {
          const receiver = mesh.peers.get(from)?.getReceiver(stream.getVideoTracks()[0]);
          return `${from} ${meta.name} ${receiver && (await framesDecoded(receiver)) > 0}`;
        });
        return (await Promise.all(each)).sort();
      }),
    );
  const [a, b] = [await join("Chromium", "a"), await join("Firefox", "b")];
  await together([a, b]).all(call);
  await seen(a).toEqual(["b B true"]);
  const c = await join("Chromium", "c");
  await c.evaluate(call);
  await seen(c).toEqual(["a A true", "b B true"]);
  await seen(b).toEqual(["a A true", "c C true"]);
  expect(await c.evaluate(() => limited.sort())).toEqual([
    "a audio",
    "a video",
    "b audio",
    "b video",
  ]);
  await a.evaluate(() => mesh.removeStream(stream));
  await b.evaluate(() => room.close());
  await seen(c).toEqual([]);
});
