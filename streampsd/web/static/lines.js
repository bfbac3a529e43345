// A monitor's lines: their marks on the spectrum, their table, and the chosen one's history.

import { Part } from "./api.js";
import { $, element, fill, keyed } from "./dom.js";
import { banded, shadeOf, timeAxis } from "./figures.js";
import { counted, plain, stamp } from "./format.js";
import { goToSpan } from "./place.js";
import { colour, Plot, rem } from "./plot.js";

// More names than this would cover each other on the spectrum. The others show on hovering.
const MOST_LABELS = 8;

const plot = new Plot("line-history", { onSpan: goToSpan });
export const parts = { lines: new Part("lines", showCatalogue), line: new Part("line", showHistory) };

let catalogue = null;
let chosen = null;
let byHand = false;
let asked = null;

// Ids begin again when a monitor loses its state, so an id alone does not name a line.
const keyOf = (line) => line && `${line.id}/${line.first_gps}`;

// The history is read again only when `historyVersion` changes, since a long one is slow to read.
export async function want(query, version, historyVersion, redrawSpectrum) {
  asked = { query, historyVersion, redrawSpectrum };
  await parts.lines.want(query, version);
  await wantHistory();
}

export function clear() {
  catalogue = chosen = asked = null;
  byHand = false;
  $("line-section").hidden = $("lines-section").hidden = true;
  plot.clear();
}

export function choose(line, scroll = false) {
  [chosen, byHand] = [line, true];
  plot.clear();
  parts.line.forget();
  showCatalogue(catalogue);
  if (scroll) $("line-section").scrollIntoView({ block: "nearest", behavior: "smooth" });
  return wantHistory();
}

// Add a mark above each line's peak to the figure of a spectrum.
export function marked(figure, { frequencies, rolling }) {
  const lines = catalogue?.lines ?? [];
  if (!lines.length) return figure;
  const isChosen = (line) => keyOf(line) === keyOf(chosen);
  // A name would be cut off in the last tenth of the axis, so there it stands left of its mark.
  const nearEdge = frequencies[0] ** 0.1 * frequencies.at(-1) ** 0.9;
  const marks = {
    name: "Lines",
    uid: "Lines",
    mode: "markers+text",
    x: lines.map((line) => line.frequency),
    y: lines.map((line) => peakAt(frequencies, rolling[1], line.frequency)),
    text: lines.map((line, rank) => (rank < MOST_LABELS ? plain(line.name) : "")),
    textposition: lines.map((line) => (line.frequency > nearEdge ? "middle left" : "middle right")),
    textfont: { color: colour("line"), size: rem(0.8) },
    cliponaxis: false,
    marker: {
      symbol: "arrow-down",
      color: lines.map((line) => colour(isChosen(line) ? "warn" : "line")),
      size: lines.map((line) => rem(isChosen(line) ? 0.9 : 0.55)),
      opacity: 1,
      line: { width: 0 },
    },
    customdata: lines,
    hovertext: lines.map((line) => plain(line.title)),
    hoverinfo: "text",
  };
  return { ...figure, data: [...figure.data, marks] };
}

function peakAt(frequencies, logs, hertz) {
  const found = frequencies.findIndex((each) => each >= hertz);
  const above = found < 0 ? frequencies.length - 1 : found;
  const near = logs.slice(Math.max(above - 1, 0), above + 1).filter((value) => value !== null);
  return near.length ? 10 ** Math.max(...near) : null;
}

function wantHistory() {
  if (!asked || !chosen) return;
  return parts.line.want({ ...asked.query, id: chosen.id, first_gps: chosen.first_gps }, asked.historyVersion);
}

function showCatalogue(answer) {
  catalogue = answer;
  const { lines = [], columns = [] } = answer ?? {};
  // A line that the reader chose stays chosen after it has left the list, so that its last hours can be seen.
  const listed = lines.find((line) => keyOf(line) === keyOf(chosen));
  chosen = listed ?? (byHand ? chosen : null) ?? lines[0] ?? null;
  $("line-section").hidden = $("lines-section").hidden = !chosen;
  if (!chosen) return;
  $("line-title").textContent = chosen.title;
  $("line-note").textContent = lines.includes(chosen) ? "shaded: 90% intervals" : "not listed at the end of this span";
  $("lines-count").textContent = `${counted(lines.length, "line")}; click one for its history`;
  const used = columns.map((_, at) => lines.some((line) => line.cells[at]));
  const row = (tag, cells) => cells.filter((_, at) => used[at]).map((text) => element(tag, text));
  // In order of frequency, rows stay in their places while the contrasts change.
  const ordered = [...lines].sort((a, b) => !a.name - !b.name || a.frequency - b.frequency);
  fill($("lines"), [columns, ...ordered.map((line) => ({ line, current: line === chosen }))], ({ line, current }, index) => {
    if (!index) return element("tr", "", {}, row("th", columns));
    const onkeydown = ({ key }) => key === "Enter" && choose(line);
    const made = element("tr", "", { tabIndex: 0, ariaCurrent: String(current), onclick: () => choose(line), onkeydown }, row("td", line.cells));
    return keyed(keyOf(line), made);
  });
  asked?.redrawSpectrum();
}

// The interval of a line's first row is wide, and must not flatten the rest.
function rangeOf(quantiles) {
  const [low, median, high] = quantiles.map((values) => values.filter((value) => value !== null));
  const widths = high.map((value, at) => value - low[at]).sort((a, b) => a - b);
  const [least, most] = [Math.min(...median), Math.max(...median)];
  const margin = widths[widths.length >> 1] + 0.05 * (most - least);
  return [Math.max(least - margin, 0), most + margin];
}

function showHistory(history) {
  if (!history) return plot.clear();
  const { times, span, frequency, rms, unit } = history;
  const x = times.map(stamp);
  const sizes = rms[1].filter((value) => value > 0).map(Math.log10);
  const [least, most] = [Math.min(...sizes), Math.max(...sizes)];
  const scale = most - least > 1 ? { type: "log", range: [least - 0.2, most + 0.2] } : { tickformat: ".5~g", range: rangeOf(rms) };
  plot.draw(() => ({
    data: [
      ...banded("Frequency", x, frequency, shadeOf(0)).map((trace) => ({ ...trace, yaxis: "y2" })),
      ...banded("RMS", x, rms, shadeOf(1)),
    ],
    layout: {
      xaxis: timeAxis(span),
      yaxis: { title: `RMS (${plain(unit || "input units")})`, domain: [0, 0.47], ...scale },
      yaxis2: { title: "Frequency (Hz)", domain: [0.53, 1], tickformat: ".9~g", range: rangeOf(frequency) },
      showlegend: false,
    },
  }));
}
