// The results as Markdown, as docs/performance.md has them.

export const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/** The median, and how far the farthest round was from it. */
function cell({ median, min, max }) {
  return `${figure(median)} ±${Math.round((100 * Math.max(max - median, median - min)) / median)}%`;
}

function table(head, rows) {
  if (!rows.length) return "";
  const widths = head.map((name, i) => Math.max(name.length, ...rows.map((row) => row[i].length)));
  const line = (cells) => `| ${cells.map((text, i) => text.padEnd(widths[i])).join(" | ")} |\n`;
  return `${[head, widths.map((width) => "-".repeat(width)), ...rows].map(line).join("")}\n`;
}

function racesTable(races, contenders) {
  if (!races.length) return "";
  const column = (field) => contenders.map((contender) => contender[field]);
  return table(
    ["Work", ...column("name")],
    [
      ["Done before a message is confirmed", ...column("done")],
      ["A frame holds", ...column("frame")],
      ...races.map(({ title, unit, results }) => [
        `${title}: ${unit}`,
        ...Object.values(results).map(cell),
      ]),
    ],
  );
}

const METERS = {
  worker: "Worker requests",
  calls: "Calls to the object",
  requests: "Object requests",
  frames: "Frames",
  rowsRead: "Rows read",
  rows: "Rows written",
};

export const tablesOf = ({ races, distant, growth, sizes, cost }, contenders) =>
  [
    racesTable(races, contenders),
    table(
      ["Over an 80 ms round trip, ms", "Signalbox", "Beside", "Its time", "Ratio"],
      distant.map(({ title, results }) => {
        const [[, ours], [name, theirs]] = Object.entries(results);
        return [title, cell(ours), name, cell(theirs), (ours.median / theirs.median).toFixed(2)];
      }),
    ),
    table(
      ["Work", "Result"],
      growth.map(({ title, unit, results }) => [
        `${title}: ${unit}`,
        Object.entries(results)
          .map(([name, result]) => `${name}: ${cell(result)}`)
          .join("; "),
      ]),
    ),
    table(
      ["Client", "Gzipped bytes"],
      Object.entries(sizes).map(([name, bytes]) => [name, bytes.toLocaleString("en")]),
    ),
    table(
      ["Work", ...Object.values(METERS), "Cost", "Free plan"],
      cost.map(({ title, dollars, free, ...usage }) => [
        title,
        ...Object.keys(METERS).map((meter) => figure(usage[meter])),
        `$${dollars.toFixed(2)}`,
        figure(Math.floor(free)),
      ]),
    ),
  ].join("");
