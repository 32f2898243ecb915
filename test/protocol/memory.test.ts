import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { Worker } from "node:worker_threads";
import { expect, test } from "vitest";

const CODEC = fileURLToPath(new URL("../../protocol/value.ts", import.meta.url));

// The presence of a full room is written this way. Parsed all at once, these would take 100 MB.
test("what each toJSON gives is let go before the next is called", async () => {
  const json = `[${'{"34":{}},'.repeat(204)}0]`;
  const worker = new Worker(
    `const { parentPort, workerData } = require("node:worker_threads");
    const { encodeValue } = require(${JSON.stringify(CODEC)});
    const lazy = { toJSON: () => JSON.parse(workerData) };
    parentPort.postMessage(encodeValue(Array(1000).fill(lazy)).length);`,
    { eval: true, workerData: json, resourceLimits: { maxOldGenerationSizeMb: 32 } },
  );
  expect(await once(worker, "message")).toEqual([1000 * (json.length + 1) + 1]);
});
