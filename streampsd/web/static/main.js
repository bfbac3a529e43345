// Polls the daemon, and fetches a figure's data only when it has changed.

import * as figures from "./figures.js";
import { utc } from "./format.js";
import { $, showEvents, showLost, showSelector, showSpans, showStatus } from "./panels.js";
import { Plot } from "./plot.js";

const POLL_MS = 1000;
const PATIENCE_MS = 15000;
const COLUMNS = 240;

const plots = {
  spectrum: new Plot("spectrum"),
  spectrogram: new Plot("spectrogram", compare),
  trend: new Plot("trend"),
  around: new Plot("around"),
};

// All that is known of the chosen monitor. An answer for an earlier choice finds it replaced.
let view = newView(new URLSearchParams(location.search).get("monitor"));
let status = null;

function newView(name) {
  return { name, keys: {}, history: null, baseline: null, fault: null, busy: false };
}

async function ask(route, query) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function refresh() {
  const mine = view;
  try {
    status = await ask("status", mine.name === null ? {} : { monitor: mine.name });
  } catch {
    return showLost(status?.now);
  }
  if (mine !== view) return;
  view.name ??= status.monitor?.name ?? null;
  showSelector(status.monitors, view.name);
  showStatus(status, view.name, view.fault);
  if (status.monitor && !view.busy) load(view, status.monitor);
}

// Not awaited, so that a slow disk does not hold up the state and the clock.
async function load(mine, monitor) {
  mine.busy = true;
  const outcomes = await Promise.allSettled([loadSpectrum(mine, monitor), loadStored(mine, monitor)]);
  const error = outcomes.find(({ reason }) => reason)?.reason;
  mine.fault = error ? `the plots cannot be updated: ${error.message}` : null;
  mine.busy = false;
}

async function whenChanged(mine, route, version, query, show) {
  const key = JSON.stringify([version, query]);
  if (mine.keys[route] === key) return;
  const answer = await ask(route, { monitor: mine.name, ...query });
  if (mine !== view) return;
  show(answer);
  mine.keys[route] = key;
}

function loadSpectrum(mine, monitor) {
  return whenChanged(mine, "spectrum", [monitor.finished, mine.baseline], {}, (spectrum) => {
    if (!spectrum) return;
    $("spectrum-time").textContent = `${utc(spectrum.time)}  ·  GPS ${Number(spectrum.gps.toFixed(3))}`;
    plots.spectrum.draw(() => figures.spectrum(spectrum));
  });
}

async function loadStored(mine, monitor) {
  const stored = await ask("stored", { monitor: mine.name });
  if (mine !== view) return;
  showEvents(stored, status.now, compare);
  showSpans(stored.segment_seconds ?? monitor.segment_seconds);
  if (stored.baseline !== mine.baseline) offerBaseline(stored.baseline !== null);
  mine.baseline = stored.baseline;
  const query = { segments: $("span").value, reference: $("reference").value };
  // A long span is dear to read, and changes only when it gains a column.
  const rowsInColumn = Math.ceil(Math.min(query.segments, stored.rows) / COLUMNS);
  const version = [Math.floor(stored.rows / rowsInColumn), stored.events.at(-1)?.id, stored.baseline];
  await whenChanged(mine, "history", version, query, (history) => {
    if (!history) return;
    mine.history = history;
    plots.spectrogram.draw(() => figures.spectrogram(history));
    drawTrend();
  });
}

function offerBaseline(pinned) {
  $("reference").querySelector("[value=baseline]").disabled = !pinned;
  if (pinned) $("reference").value = "baseline";
  else if ($("reference").value === "baseline") $("reference").value = "start";
}

function drawTrend() {
  const { history } = view;
  if (!history) return;
  $("figure").querySelector("[value=range]").disabled = !history.range_mpc;
  if (!history.range_mpc) $("figure").value = "rms";
  const figure = $("figure").value;
  plots.trend.draw(() => figures.trend(history, figure));
}

async function compare({ id, gps }) {
  const found = await ask("event", { monitor: view.name, id, gps }).catch((error) => ({ error }));
  const { event, before, after, error } = found ?? {};
  $("comparison-title").textContent = event ? `${event.kind} at ${utc(event.time)}` : "Event";
  $("comparison-text").textContent = event?.text ?? `It cannot be read. ${error?.message ?? ""}`;
  plots.around.clear();
  if (!$("comparison").open) $("comparison").showModal();
  if (before || after) plots.around.draw(() => figures.around(found));
}

function choose(name) {
  view = newView(name);
  history.replaceState(null, "", `?${new URLSearchParams({ monitor: name })}`);
  Object.values(plots).forEach((plot) => plot.clear());
  $("spectrum-time").textContent = "";
  $("figure").value = "range";
  $("range").hidden = true;
  offerBaseline(false);
  showEvents({ events: [] });
  refresh();
}

$("monitor").addEventListener("change", () => choose($("monitor").value));
$("filter").addEventListener("input", () => showSelector(status.monitors, view.name));
$("reference").addEventListener("change", refresh);
$("span").addEventListener("change", () => {
  plots.spectrogram.unzoom();
  plots.trend.unzoom();
  refresh();
});
$("figure").addEventListener("change", () => {
  plots.trend.unzoom();
  drawTrend();
});

showSpans(null);
for (;;) {
  await refresh().catch(reportError);
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
