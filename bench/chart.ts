import { COLUMNS, figure } from "./report.js";
import { cyclesName, PEERS, SYSTEMS } from "./rows/cycles.js";
import type { Samples } from "./support/statistics.js";

const LABELS = 170;
const PANEL = 250;
const LONGEST_BAR = 180;
const ROW = 26;
const TOP = 64;

/** An SVG with one panel of bars for each workload, each on its own scale. */
export function chart(samples: Samples): string {
  const text = (x: number, y: number, words: string, more = ""): string =>
    `<text x="${x}" y="${y}"${more}>${words}</text>`;
  const labels = SYSTEMS.map(({ name }, row) => text(LABELS - 10, TOP + row * ROW + 14, name, ' text-anchor="end"'));
  const panels = COLUMNS.flatMap((workload, column) => {
    const left = LABELS + column * PANEL;
    const rates = SYSTEMS.map((system) => samples.median(cyclesName(system, workload)) || 0);
    const bars = SYSTEMS.flatMap((system, row) => {
      const width = Math.round((rates[row] / Math.max(...rates)) * LONGEST_BAR);
      const colour = system.name.startsWith("Leasehold") ? "#0b6e4f" : PEERS.includes(system) ? "#7b8794" : "#cbd2d9";
      const y = TOP + row * ROW;
      return [
        `<rect x="${left}" y="${y}" width="${width}" height="18" fill="${colour}"/>`,
        text(left + width + 5, y + 14, rates[row] > 0 ? figure(rates[row]) : "missing"),
      ];
    });
    return [text(left, TOP - 10, workload.name, ' font-weight="bold"'), ...bars];
  });
  const size = `width="${LABELS + COLUMNS.length * PANEL}" height="${TOP + SYSTEMS.length * ROW + 8}"`;
  const title = "Cycles a second (enqueue, lease, delete), every acknowledged write synced";
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2933">`,
    `<title>${title}</title>`,
    `<rect ${size} fill="#fff"/>`,
    text(10, 22, title, ' font-size="15"'),
    ...labels,
    ...panels,
    "</svg>\n",
  ].join("\n");
}
