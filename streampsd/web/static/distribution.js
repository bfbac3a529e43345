// The distribution of a monitor's level against frequency. It is read only while it is shown.

import { Part } from "./api.js";
import { $ } from "./dom.js";
import { colourBar, curve, frequencyAxis } from "./figures.js";
import { plain } from "./format.js";
import { colour, Plot } from "./plot.js";

// The colours end where those of ObsPy's PPSD do, so that the two pictures compare.
const FULL_PERCENT = 30;

const plot = new Plot("distribution");
let asked = null;

export const part = new Part("distribution", show);

export function want(query, version) {
  asked = [query, version];
  if (!$("distribution-section").hidden) return part.want(query, version);
}

export function clear() {
  asked = null;
  show(null);
}

function show(found) {
  $("distribution-note").textContent = found?.note ?? "";
  if (found) plot.draw(() => picture(found));
  else plot.clear();
}

function picture({ frequencies, frequency_edges, decibel_edges, percent, percentiles, models, unit }) {
  const histogram = {
    type: "heatmap",
    x: frequency_edges,
    y: decibel_edges,
    z: percent,
    zmin: 0,
    zmax: FULL_PERCENT,
    colorscale: "Viridis",
    colorbar: colourBar("Segments (%)"),
    hoverongaps: false,
    hovertemplate: "%{x:.4~g} Hz, %{y} dB: %{z}%<extra></extra>",
  };
  const line = (name, decibels, style) => ({ ...curve(name, frequencies, decibels, style), hovertemplate: "%{x:.4~g} Hz: %{y} dB" });
  const curves = ["5%", "Median", "95%"].map((name, at) => line(name, percentiles[at], { color: colour("text"), width: 1.2, dash: at === 1 ? "solid" : "dot" }));
  const bounds = (models ?? []).map((decibels, at) => line(`Peterson's ${at ? "high" : "low"} model`, decibels, { color: colour("quiet"), width: 2.5 }));
  const layout = { xaxis: frequencyAxis(frequency_edges), yaxis: { title: `PSD (dB of ${plain(unit)})` } };
  return { data: [histogram, ...curves, ...bounds], layout };
}

$("distribution-toggle").onclick = () => {
  const section = $("distribution-section");
  section.hidden = !section.hidden;
  $("distribution-toggle").ariaExpanded = String(!section.hidden);
  if (section.hidden) return;
  section.scrollIntoView({ block: "nearest", behavior: "smooth" });
  if (asked) want(...asked);
};
