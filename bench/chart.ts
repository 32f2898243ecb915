// An SVG with a panel of bars for each race. Whiskers span the rounds.
import { figure } from "./tables.ts";

const [PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE] = [440, 130, 220, 20];

const STYLE = `
  text { font: 12px system-ui, sans-serif; fill: #222 } .title { font-weight: 600 }
  .page { fill: #fff } .bar { fill: #b4bcc6 } .ours { fill: #0b6bcb } line { stroke: #222 }`;

function panel({ title, unit, results }) {
  const scale = BAR_WIDTH / Math.max(...Object.values(results).map(({ max }) => max));
  const x = (value) => (LABEL_WIDTH + value * scale).toFixed(1);
  const bars = Object.entries(results).map(([name, { median, min, max }], i) => {
    const y = (i + 2) * LINE;
    return `<text y="${y + 11}">${name}</text>
<rect class="${i ? "bar" : "ours"}" x="${LABEL_WIDTH}" y="${y}" width="${(median * scale).toFixed(1)}" height="14"/>
<line x1="${x(min)}" x2="${x(max)}" y1="${y + 7}" y2="${y + 7}"/>
<text x="${x(max)}" dx="6" y="${y + 11}">${figure(median)}</text>`;
  });
  const better = unit.startsWith("ms") ? "less" : "more";
  return `<text class="title" y="12">${title}</text><text y="28">${unit}: ${better} is better</text>
${bars.join("\n")}`;
}

export function chartOf(races) {
  const shown = races.filter(({ unit }) => !unit.includes("p99"));
  const panelHeight = (Object.keys(shown[0]?.results ?? {}).length + 3) * LINE;
  const [width, height] = [2 * PANEL_WIDTH, Math.ceil(shown.length / 2) * panelHeight + LINE];
  const panels = shown.map((race, i) => {
    const corner = [LINE + (i % 2) * PANEL_WIDTH, LINE + (i >> 1) * panelHeight];
    return `<g transform="translate(${corner})">${panel(race)}</g>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}">
<title>Signalbox beside other relays, measured on loopback</title>
<style>${STYLE}</style><rect class="page" width="100%" height="100%"/>
${panels.join("\n")}
</svg>
`;
}
