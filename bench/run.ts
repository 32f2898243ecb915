// npm run bench: the figures of docs/performance.md.
import { writeFileSync } from "node:fs";
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { chartOf } from "./chart.ts";
import { CONTENDERS, VERSIONS } from "./contenders.ts";
import { runCost } from "./cost.ts";
import { runDirect } from "./direct.ts";
import { runDistant } from "./distant/run.ts";
import { runGrowth } from "./growth.ts";
import { wantedBy } from "./measure.ts";
import { runRaces } from "./races.ts";
import { clientSizes } from "./sizes.ts";
import { tablesOf } from "./tables.ts";

function fail(cause) {
  console.error(`${cause}
Usage: npm run bench -- [--rounds 5] [--only WORD,…] [--json FILE] [--chart FILE.svg] [--released]
--only picks work by words of its title, such as burst, lone, distant, backlog, direct, size or cost.
--released races only the previous release and the bare object.`);
  process.exit(2);
}

function readOptions() {
  const text = { type: "string" };
  try {
    return parseArgs({
      options: { rounds: text, only: text, json: text, chart: text, released: { type: "boolean" } },
    }).values;
  } catch (error) {
    return fail(error.message);
  }
}

const { only = "", json, chart, ...options } = readOptions();
const rounds = Number(options.rounds ?? 5);
if (!(Number.isInteger(rounds) && rounds > 0)) fail("--rounds must be a whole number above 0");
const words = only.toLowerCase().match(/[^,\s][^,]*/g) ?? [""];
const wanted = wantedBy(words);
const isDistant = !options.released && words.some((word) => !word || word.startsWith("distant"));

const contenders = options.released ? VERSIONS : CONTENDERS;
const results = {
  machine: `${cpus().length} x ${cpus()[0]?.model}, ${process.platform}, Node ${process.version}`,
  rounds,
  races: await runRaces(contenders, rounds, wanted),
  distant: isDistant ? await runDistant(rounds, words) : [],
  growth: await runGrowth(rounds, wanted),
  direct: options.released ? "" : await runDirect(rounds, wanted),
  sizes: wanted("sizes") ? clientSizes() : {},
  cost: wanted("cost") ? await runCost() : [],
};
const tables = [tablesOf(results, contenders), results.direct].filter(Boolean).join("\n\n");
if (!tables) fail(`No work has "${only}" in its title`);
console.log(
  `\n${results.machine}. Medians of ${rounds} rounds, ± the farthest round.\n\n${tables}`,
);
if (json) writeFileSync(json, `${JSON.stringify(results, null, 2)}\n`);
if (chart) writeFileSync(chart, chartOf(results.races));
