// The traces and layout of each figure. Spectra and RMS arrive as log10.

import { counted, duration, plain, stamp, unitText, utc } from "./format.js";
import { colour, rem } from "./plot.js";

const BLUE = "#5cc8ff";
const ORANGE = "#ffa24d";
const BANDS = [BLUE, ORANGE, "#7be08a", "#c79bff", "#f2e36b", "#ff8f8f", "#d9dee6"];
// The marker for each style of event that the server may name.
const SYMBOLS = { gap: "square", line: "circle", state: "cross", transient: "triangle-down", return: "diamond-open", alarm: "diamond" };
// More alarms than this keep their marks, and lose the lines that would cover the picture.
const MOST_LINES = 30;
const DIVERGING = [
  [0, "#c4ecff"], [0.22, "#2f8fe0"], [0.5, "#161c26"], [0.78, "#e2662b"], [1, "#ffe6a3"],
];
const DECIBEL_LIMITS = [5, 10, 20, 40];
const AT_FREQUENCY = "%{x:.5~g} Hz: %{y:.3~g}";

export function spectrum({ frequencies, rolling, segment, periodogram, baseline, wander, unit }) {
  const line = (name, logs, style) =>
    logs && { ...curve(name, frequencies, linear(logs), style), hovertemplate: AT_FREQUENCY };
  const [band, median] = banded("Rolling median", frequencies, rolling.map(linear), BLUE);
  const data = [
    line("Periodogram", periodogram, { color: "#46546a", width: 1 }),
    line("Pinned baseline", baseline, { color: "#e8edf4", width: 1 }),
    line("This segment", segment, { color: ORANGE, width: 1.2 }),
    { ...band, name: "90% credible band", showlegend: true },
    { ...median, hovertemplate: AT_FREQUENCY },
  ];
  const layout = { xaxis: frequencyAxis(frequencies), yaxis: asdAxis(unit, [rolling[1], baseline ?? []], 0.5) };
  if (wander.length) {
    data.push(...wanderLane(wander, frequencies));
    const top = Math.max(0.5, ...wander.map(({ sd }) => sd));
    layout.xaxis.anchor = "y2";
    layout.yaxis.domain = [0.15, 1];
    layout.yaxis2 = { domain: [0, 0.12], range: [0, top], fixedrange: true, showgrid: false, tickvals: [top / 2], ticktext: ["Wander"] };
  }
  return { data: data.filter(Boolean), layout };
}

// A bar under each band, whose height is the standard deviation of its wander.
function wanderLane(wander, frequencies) {
  const inside = (hertz) => Math.min(Math.max(hertz, frequencies[0]), frequencies.at(-1));
  const bars = wander.map((each) => ({ ...each, edges: each.edges.map(inside) }));
  const common = { yaxis: "y2", showlegend: false };
  const top = Math.max(0.5, ...wander.map(({ sd }) => sd));
  const decades = ([low, high]) => Math.log10(high / low);
  const fits = ({ edges }) => decades(edges) > decades([frequencies[0], frequencies.at(-1)]) / Math.min(innerWidth / 60, 16);
  return [
    {
      ...common, name: "Wander bars", mode: "lines", fill: "toself", fillcolor: "#c79bff66", hoverinfo: "skip",
      line: { color: colour("page"), width: 1 },
      x: bars.flatMap(({ edges: [low, high] }) => [low, low, high, high, null]),
      y: bars.flatMap(({ sd }) => [0, sd, sd, 0, null]),
    },
    {
      ...common, name: "Wander sizes", mode: "text", hoverinfo: "text", textfont: { color: colour("text"), size: rem(0.8) },
      x: bars.map(({ edges: [low, high] }) => Math.sqrt(low * high)),
      y: bars.map(() => top / 2),
      text: bars.map((bar) => (fits(bar) ? bar.size : "")),
      hovertext: bars.map(({ band, text }) => plain(`${band} ${text}`)),
    },
  ];
}

export function spectrogram({ span, time_edges, frequency_edges, decibels, events, densities, styles }, picked = []) {
  const limit = colourLimit(decibels);
  const picture = {
    type: "heatmap",
    x: time_edges.map(stamp),
    y: frequency_edges,
    z: decibels,
    zmin: -limit,
    zmax: limit,
    colorscale: DIVERGING,
    colorbar: colourBar("Power ratio (dB)"),
    hoverongaps: false,
    hovertemplate: "%{x|%H:%M:%S}, %{y:.4~g} Hz: %{z} dB<extra></extra>",
  };
  // Alarms and returns have the top lane to themselves, and each crowded kind has one below it.
  const crowded = Object.entries(densities);
  const lanes = 2 + crowded.length;
  const marks = Object.keys(SYMBOLS).map((style) => markers(style, events, /alarm|return/.test(style) ? lanes - 0.5 : 0.5));
  const labels = { tickvals: crowded.map((_, lane) => lane + 1.5), ticktext: crowded.map(([kind, counts]) => counted(counts.reduce((a, b) => a + b), kind)) };
  return {
    data: [picture, ...crowded.map(([kind, counts], lane) => density(kind, styles[kind], counts, span, lane + 1)), ...marks],
    layout: {
      xaxis: { ...timeAxis(span), showgrid: false },
      yaxis: { ...frequencyAxis(frequency_edges), showgrid: false, domain: [0, 0.99 - 0.06 * lanes] },
      yaxis2: { domain: [1 - 0.06 * lanes, 1], range: [0, lanes], fixedrange: true, showgrid: false, tickfont: { size: rem(0.75) }, ...labels },
      barmode: "overlay",
      shapes: [...alarmLines(events), ...picked.map((time, index) => timeLine(time, { color: [BLUE, ORANGE][index], width: 2 }))],
      plot_bgcolor: "#000",
      showlegend: false,
    },
  };
}

// The colours saturate, so the size of the loudest moment is also given in words.
export function loudestText({ decibels }) {
  const most = decibels.flat().reduce((a, b) => Math.max(a, b ?? a), 0);
  return most > colourLimit(decibels) ? `peak +${Math.round(most)} dB` : "";
}

export function trend({ times, span, range_mpc, rms, wander_percent, events, unit }, figure) {
  const x = times.map(stamp);
  const layout = { xaxis: { ...timeAxis(span), nticks: 5 }, shapes: alarmLines(events) };
  if (figure === "range") {
    const yaxis = { title: "BNS range (Mpc)" };
    const data = banded("Range", x, range_mpc, BLUE);
    return { data, layout: { ...layout, yaxis, showlegend: false } };
  }
  const legend = { orientation: "v", xanchor: "left", y: 0, tracegroupgap: 0, font: { size: rem(0.75) } };
  if (figure === "wander") {
    const data = rms.map(({ band }, index) => curve(band, x, wander_percent[index], { color: shadeOf(index) }));
    return { data, layout: { ...layout, yaxis: { title: "Wander of the power (%)", rangemode: "tozero" }, legend } };
  }
  const data = rms.flatMap(({ band, quantiles }, index) =>
    banded(band, x, quantiles.map(linear), shadeOf(index)),
  );
  const title = `RMS (${plain(unit || "input units")})`;
  const yaxis = { type: "log", title, range: steadyRange(rms.flatMap((band) => band.quantiles), 0.02) };
  return { data, layout: { ...layout, yaxis, legend } };
}

export function around({ event, before, after, unit }) {
  const named = (name, side) => side && { ...side, name: `${name} (${counted(side.segments, "segment")})` };
  return overlaid(named("Before", before), named("After", after), unit, bandOf(event));
}

export function moments({ spectra, unit }, range) {
  const [first, second] = spectra.map((each) => ({ ...each, name: [utc(each.time), ...each.flags].join(", ") }));
  const figure = overlaid(first, second, unit, []);
  Object.assign(figure.layout.yaxis, { range, domain: [0.32, 1] });
  // The room for the ratio is kept from the first click on, so that the first curve does not move.
  if (!second) figure.layout.xaxis.anchor = "free";
  return figure;
}

// Two spectra, and below them the ratio of the second's power to the first's.
function overlaid(before, after, unit, shapes) {
  const sides = [[BLUE, before], [ORANGE, after]].filter(([, side]) => side);
  const data = sides.flatMap(([shade, { name, frequencies, quantiles }]) => banded(name, frequencies, quantiles.map(linear), shade));
  const layout = {
    xaxis: frequencyAxis((after ?? before).frequencies),
    yaxis: asdAxis(unit, sides.map(([, side]) => side.quantiles[1]), 0.15),
    shapes,
  };
  if (after?.decibels) {
    const ratio = curve("Ratio", after.frequencies, after.decibels, { color: colour("text"), width: 1.5 });
    data.push({ ...ratio, yaxis: "y2", showlegend: false });
    layout.xaxis.anchor = "y2";
    layout.yaxis.domain = [0.32, 1];
    layout.yaxis2 = {
      domain: [0, 0.28],
      title: "Ratio (dB)",
      zeroline: true,
      zerolinecolor: colour("quiet"),
    };
  }
  return { data, layout };
}

// The series above its time-frequency map, whose colours follow the square root of the energy.
export function whitened({ origin, start, step, samples, time_edges, frequency_edges, amplitude, top }) {
  const times = samples.map((_, index) => start + index * step);
  const series = { ...curve("Whitened", times, samples, { color: BLUE, width: 1 }), yaxis: "y2", hoverinfo: "x+y" };
  const energies = [0, 0.25, 0.5, 0.75].map((share) => Number(((share * top) ** 2).toPrecision(2)));
  const map = {
    type: "heatmap",
    x: time_edges,
    y: frequency_edges,
    z: amplitude,
    zmin: 0,
    zmax: top,
    colorscale: "Viridis",
    colorbar: { ...colourBar("Normalised energy"), tickvals: energies.map(Math.sqrt), ticktext: energies.map(String), y: 0, yanchor: "bottom", len: 0.62 },
    hovertemplate: "%{x:.4~g} s, %{y:.4~g} Hz<extra></extra>",
  };
  const layout = {
    xaxis: { title: `Seconds from ${stamp(origin)} UTC`, range: [time_edges[0], time_edges.at(-1)] },
    yaxis: { ...frequencyAxis(frequency_edges), showgrid: false, domain: [0, 0.62] },
    yaxis2: { title: "Std. dev.", domain: [0.66, 1] },
    showlegend: false,
  };
  return { data: [map, series], layout };
}

// The event's band power on top, and each suspect's below it on a scale of its own.
export function beside({ traces, time }) {
  const layout = {
    xaxis: { ...timeAxis([traces[0].times[0] ?? time, traces[0].times.at(-1) ?? time]), nticks: 6, anchor: `y${traces.length > 1 ? traces.length : ""}` },
    shapes: alarmLines([{ alarm: true, time }]),
    annotations: [],
    showlegend: false,
  };
  const data = traces.map(({ monitor, band, times, decibels }, index) => {
    const [axis, top] = [index ? index + 1 : "", 1 - index / traces.length];
    layout[`yaxis${axis}`] = { domain: [Math.max(top - 0.94 / traces.length, 0), top], ticksuffix: " dB", nticks: 4, zeroline: true, zerolinecolor: colour("rule") };
    layout.annotations.push({
      text: plain(`${monitor}, ${band}`), font: { color: shadeOf(index) }, bgcolor: `${colour("page")}cc`,
      xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "top", showarrow: false,
    });
    const line = { color: shadeOf(index), width: 1.6 };
    return { ...curve(`trace ${index}`, times.map(stamp), decibels, line), yaxis: `y${axis}`, hoverinfo: "x+y" };
  });
  return { data, layout };
}

export function colourBar(text) {
  return { title: { text, side: "right", font: { size: rem(0.95) } }, thickness: rem(0.8), outlinewidth: 0, x: 1, ypad: 0 };
}

export function shadeOf(index) {
  return BANDS[index % BANDS.length];
}

// The narrowest scale that holds most of the picture: an earthquake needs more than a detector.
function colourLimit(decibels) {
  const sizes = decibels.flat().filter((value) => value !== null).map(Math.abs);
  const holds = (limit) => sizes.filter((size) => size > limit).length <= 0.07 * sizes.length;
  return DECIBEL_LIMITS.find(holds) ?? DECIBEL_LIMITS.at(-1);
}

export function linear(logs) {
  return logs.map((value) => (value === null ? null : 10 ** value));
}

export function curve(name, x, y, line) {
  return { name, uid: name.replace(/\W/g, "_"), x, y, line, mode: x.length > 3 ? "lines" : "lines+markers" };
}

export function banded(name, x, [low, median, high], shade) {
  const band = { ...outline(x, low, high), fill: "toself", fillcolor: `${shade}55`, mode: "none" };
  return [
    { ...band, legendgroup: name, showlegend: false, hoverinfo: "skip" },
    { ...curve(name, x, median, { color: shade, width: 1.8 }), legendgroup: name },
  ];
}

// One closed shape for each unbroken stretch, so that no band is drawn across a gap.
function outline(x, low, high) {
  const shape = { x: [], y: [] };
  for (let first = 0, end; first < x.length; first = end + 1) {
    end = low.indexOf(null, first);
    if (end < 0) end = x.length;
    const along = x.slice(first, end);
    shape.x = shape.x.concat(along, [...along].reverse(), [null]);
    shape.y = shape.y.concat(high.slice(first, end), low.slice(first, end).reverse(), [null]);
  }
  return shape;
}

function density(kind, style, counts, [start, end], lane) {
  const [step, most] = [(end - start) / counts.length, Math.max(...counts)];
  return {
    type: "bar",
    name: `density of ${kind}s`,
    x: counts.map((_, column) => stamp(start + (column + 0.5) * step)),
    // Even one event leaves a bar that can be seen.
    y: counts.map((count) => (count ? 0.15 + (0.8 * count) / most : 0)),
    base: lane,
    width: 1000 * step,
    yaxis: "y2",
    marker: { color: colour(style), line: { width: 0 } },
    hovertext: counts.map((count) => `${counted(count, kind)} in ${duration(step)}`),
    hoverinfo: "text",
  };
}

function markers(style, events, height) {
  const chosen = events.filter((event) => event.style === style);
  return {
    name: style,
    uid: style,
    x: chosen.map((event) => stamp(event.time)),
    y: chosen.map(() => height),
    yaxis: "y2",
    mode: "markers",
    cliponaxis: false,
    marker: { symbol: SYMBOLS[style], color: colour(style), size: rem(0.85), line: { color: "#000", width: style === "return" ? 2 : 1 } },
    customdata: chosen.map(({ monitor, id, gps }) => ({ monitor, id, gps })),
    hovertext: chosen.map((event) => `${event.mark} at ${utc(event.time)}<br>${plain(event.text)}`),
    hoverinfo: "text",
  };
}

function alarmLines(events) {
  const line = { color: colour("alarm"), width: 1.5, dash: "dot" };
  const alarms = events.filter((event) => event.alarm);
  return (alarms.length > MOST_LINES ? [] : alarms).map(({ time }) => timeLine(time, line));
}

function timeLine(time, line) {
  return { type: "line", x0: stamp(time), x1: stamp(time), yref: "paper", y0: 0, y1: 1, line };
}

function bandOf({ band, style }) {
  const [low, high] = band ?? [];
  // A line has no width, so it is drawn 2% wide.
  const [x0, x1] = low === high ? [low / 1.01, high * 1.01] : [low, high];
  const fill = { fillcolor: colour(style), opacity: 0.12, line: { width: 0 }, layer: "below" };
  return x0 && x1 ? [{ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, ...fill }] : [];
}

export function frequencyAxis(frequencies) {
  const range = [frequencies[0], frequencies.at(-1)].map(Math.log10);
  return { type: "log", title: "Frequency (Hz)", range };
}

export function asdAxis(unit, curves, below) {
  const title = `ASD (${unitText(unit)} / √Hz)`;
  return { type: "log", title, range: steadyRange(curves, below) };
}

// It moves in steps, so that the picture holds still between segments.
function steadyRange(curves, below) {
  const logs = curves.flat().filter((value) => value !== null);
  if (!logs.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((pick) => logs.reduce((a, b) => pick(a, b)));
  return [Math.floor(4 * (low - below)) / 4, Math.ceil(4 * (high + 0.1)) / 4];
}

export function timeAxis(edges) {
  // Each day of a longer span gets a label, and full dates would run into each other.
  const date = edges.at(-1) - edges[0] > 86400 ? "%d %b" : "%Y-%m-%d UTC";
  const tickformatstops = [
    { dtickrange: [null, 999], value: `%H:%M:%S.%L\n${date}` },
    { dtickrange: [1000, 59999], value: `%H:%M:%S\n${date}` },
    { dtickrange: [60000, 86399999], value: `%H:%M\n${date}` },
    { dtickrange: [86400000, null], value: "%d %b\n%Y" },
  ];
  const range = [stamp(edges[0]), stamp(edges.at(-1))];
  return { type: "date", range, tickformatstops, hoverformat: "%Y-%m-%d %H:%M:%S", tickangle: 0 };
}
