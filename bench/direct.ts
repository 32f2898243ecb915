// Two pages of Chromium on a direct path: Signalbox against a bare data channel beside it.
import { randomUUID } from "node:crypto";
import { closeSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { launchChromium, startSite } from "../test/support/chromium.ts";
import { startSignalbox, temporaryFolder } from "../test/support/server.ts";
import { quantile, range } from "./measure.ts";

const FILE_BYTES = 1e9;

/** Runs in both pages. Leaves `lanes`, each with `send`, which may wait, and `listen`. */
async function connect([url, name, id]) {
  const room = await lib.joinRoom(url, name, { id });
  const peer = id === "a" ? "b" : "a";
  const direct = async (label) => {
    const tx = lib.connectPeer(room, peer, { label, rtcConfig: { iceServers: [] } });
    await new Promise(tx.onPath);
    return tx;
  };
  const tx = await direct("messages");
  window.files = lib.openFiles(await direct("files"));

  const signals = room.channel(peer, "bare");
  const pc = new RTCPeerConnection();
  const bare = pc.createDataChannel("", { negotiated: true, id: 0 });
  Object.assign(bare, { binaryType: "arraybuffer", bufferedAmountLowThreshold: 512 << 10 });
  pc.onicecandidate = ({ candidate }) => candidate || signals.send(pc.localDescription.toJSON());
  signals.onMessage(async (description) => {
    await pc.setRemoteDescription(description);
    if (id === "b") await pc.setLocalDescription();
  });
  if (id === "a") await pc.setLocalDescription();
  await new Promise((resolve) => bare.addEventListener("open", resolve));

  const pause = () => new Promise((resolve) => setTimeout(resolve, 2));
  const low = () =>
    new Promise((resolve) => bare.addEventListener("bufferedamountlow", resolve, { once: true }));
  let stop = () => {};
  window.lanes = {
    bare: {
      send: (data) => bare.send(data) ?? (bare.bufferedAmount > 1 << 20 && low()),
      listen: (listener) => Object.assign(bare, { onmessage: ({ data }) => listener(data) }),
    },
    signalbox: {
      send(data) {
        tx.send(data);
        return tx.bufferedAmount > 8 << 20 && pause();
      },
      listen(listener) {
        stop();
        stop = tx.onMessage(listener);
      },
    },
  };
}

/** The ms until `count` messages have arrived, and the answer to the last is back. */
async function timeMessages([a, b], lane, count, size, repeats = 1) {
  await b.evaluate(
    ([lane, count]) => {
      let got = 0;
      lanes[lane].listen(() => void (++got % count || lanes[lane].send(new Uint8Array(1))));
    },
    [lane, count],
  );
  return a.evaluate(
    async ([lane, count, size, repeats]) => {
      const data = new Uint8Array(size);
      const started = performance.now();
      for (let repeat = 0; repeat < repeats; repeat++) {
        const answered = new Promise(lanes[lane].listen);
        for (let n = 0; n < count; n++) {
          const wait = lanes[lane].send(data);
          if (wait) await wait;
        }
        await answered;
      }
      return (performance.now() - started) / repeats;
    },
    [lane, count, size, repeats],
  );
}

/** The same file from disk, through `signalbox/files`, or in slices on the bare channel. */
async function timeFile([a, b], lane) {
  const started = performance.now();
  await b.evaluate(
    ([lane, size]) => {
      window.arrived = new Promise((resolve) => {
        let got = 0;
        if (lane === "bare")
          lanes.bare.listen(({ byteLength }) => {
            got += byteLength;
            if (got === size) resolve();
          });
        else
          new Promise(files.onFile).then((file) =>
            file.stream().pipeTo(new WritableStream()).then(resolve),
          );
      });
    },
    [lane, FILE_BYTES],
  );
  await a.evaluate(async (lane) => {
    const [file] = document.querySelector("input").files;
    if (lane !== "bare") return files.send(file);
    for (let at = 0; at < file.size; at += 1_200_000) {
      const bytes = new Uint8Array(await file.slice(at, at + 1_200_000).arrayBuffer());
      for (let i = 0; i < bytes.length; i += 60_000)
        await lanes.bare.send(bytes.subarray(i, i + 60_000));
    }
  }, lane);
  await b.evaluate(() => arrived);
  return performance.now() - started;
}

/** The most that any one page's process grew during `work`, in resident MB. Linux only. */
async function growthDuring(browser, work) {
  const session = await browser.newBrowserCDPSession();
  const { processInfo } = await session.send("SystemInfo.getProcessInfo");
  const pages = processInfo.filter(
    ({ type }) => type === "renderer" && process.platform === "linux",
  );
  const sizes = () =>
    pages.map(
      ({ id }) => /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${id}/status`, "utf8"))[1] / 1024,
    );
  const before = sizes();
  let most = 0;
  const timer = setInterval(() => {
    most = Math.max(most, ...sizes().map((size, i) => size - before[i]));
  }, 100);
  return [await work().finally(() => clearInterval(timer)), most];
}

const WORKS = {
  "Direct: 256-byte messages a second": async (pages, lane) =>
    5e7 / (await timeMessages(pages, lane, 50_000, 256)),
  "Direct: 60 KB messages, MB/s": async (pages, lane) =>
    1.2e5 / (await timeMessages(pages, lane, 2000, 59_900)),
  "Direct: a round trip, ms": (pages, lane) => timeMessages(pages, lane, 1, 256, 500),
};
const FILE = "Direct: a file of 1 GB";

/** Gives a table, or nothing if none of its rows is wanted. */
export async function runDirect(rounds, wanted) {
  const titles = Object.keys(WORKS).filter(wanted);
  if (!titles.length && !wanted(FILE)) return "";
  const [server, browser, site] = await Promise.all([
    startSignalbox({}),
    launchChromium(),
    startSite("browser/page.ts"),
  ]);
  const folder = temporaryFolder();
  const samples = {};
  const note = (title, lane, value) => {
    samples[title] ??= { bare: [], signalbox: [] };
    samples[title][lane].push(value);
  };
  try {
    const pages = [await browser.newPage(), await browser.newPage()];
    const name = randomUUID();
    for (const page of pages) await page.goto(site.url);
    await Promise.all(pages.map((page, i) => page.evaluate(connect, [server.url, name, "ab"[i]])));
    const turns = range(rounds).flatMap(() => ["signalbox", "bare"]);
    if (wanted(FILE)) {
      const path = join(folder, "file");
      const file = openSync(path, "w");
      for (const _ of range(100)) writeSync(file, Buffer.alloc(FILE_BYTES / 100, 7));
      closeSync(file);
      await pages[0].evaluate(() =>
        document.body.insertAdjacentHTML("beforeend", "<input type=file>"),
      );
      await pages[0].setInputFiles("input", path);
      for (const lane of turns) {
        const [ms, growth] = await growthDuring(browser, () => timeFile(pages, lane));
        note(`${FILE}, MB/s`, lane, FILE_BYTES / 1000 / ms);
        note(`${FILE}, MB that a page grew`, lane, growth);
      }
    }
    for (const title of titles)
      for (const lane of turns) note(title, lane, await WORKS[title](pages, lane));
  } finally {
    await Promise.all([browser.close(), server.dispose(), site.close()]);
    rmSync(folder, { recursive: true });
  }
  const rows = Object.entries(samples).map(([title, { signalbox, bare }]) => {
    // Only the first round shows growth, since the later ones use the same memory again.
    const pick = (values) => (title.endsWith("grew") ? Math.max(...values) : quantile(values, 0.5));
    const cells = [pick(signalbox), pick(bare), pick(signalbox) / pick(bare)];
    return `| ${title} | ${cells.map((value) => Number(value.toPrecision(3))).join(" | ")} |`;
  });
  return ["| Work | Signalbox | Bare data channel | Ratio |", "|---|---|---|---|", ...rows].join(
    "\n",
  );
}
