// The view of one monitor. It fetches a figure's data only when they have changed.

import { Part } from "./api.js";
import * as budget from "./budget.js";
import * as distribution from "./distribution.js";
import { $, element, fill, keyed, Pager, tile } from "./dom.js";
import * as figures from "./figures.js";
import { ago, counted, duration, figure, utc } from "./format.js";
import * as lines from "./lines.js";
import * as moments from "./moments.js";
import { calmState, capital } from "./panels.js";
import { eventPlace, go, goToSpan, keepInAddress, place, spanQuery } from "./place.js";
import { Plot } from "./plot.js";
import { showSpan } from "./timebar.js";

const COLUMNS = 240;

const openEvent = (event) => go(eventPlace(event));
const plots = {
  spectrum: new Plot("spectrum", { onEvent: (line) => lines.choose(line, true) }),
  spectrogram: new Plot("spectrogram", { onEvent: openEvent, onSpan: goToSpan, onTime: moments.pick }),
  trend: new Plot("trend", { onSpan: goToSpan }),
};
const parts = {
  stored: new Part("stored", showStored),
  spectrum: new Part("spectrum", showSpectrum),
  history: new Part("history", showHistory),
  budget: budget.part,
  distribution: distribution.part,
  moments: moments.part,
  ...lines.parts,
};
const pager = new Pager("event-pages", "events");

// All that is known of the chosen monitor.
let view = { name: null };

export function isCurrent(name) {
  return name === view.name;
}

export function update(status, name, showHeader) {
  if (name !== view.name) choose(name);
  const span = JSON.stringify(spanQuery(status.store));
  if (span !== view.span) {
    plots.spectrogram.unzoom();
    plots.trend.unzoom();
  }
  Object.assign(view, { status, span, showHeader });
  showHeader();
  showTiles();
  offerBaseline();
  if (view.trend !== place().trend) drawTrend();
  load();
}

export function header({ monitor, now, store }) {
  const absent = `There is no monitor named ${view.name}`;
  const present = monitor?.state === "stalled" && monitor.rejected ? "rejected" : (monitor?.state ?? "waiting");
  const standing = present === "live" && view.storedSpan === view.span && view.stored.standing;
  const current = standing ? ["alarm", `live, ${counted(standing, "alarm")} standing`] : [present];
  const [state, words] = monitor && (store || place().end) ? pastState() : current;
  return {
    name: view.name,
    state,
    words,
    about: [...(monitor?.about ?? view.stored?.about ?? []), view.stored?.response].filter((each) => each !== view.name),
    sentences: monitor ? [stateSentence(monitor, now), ...monitor.troubles.map(capital)] : [absent],
    parts: Object.values(parts),
  };
}

// A past span is headed by what happened in it. The banner still tells of the monitor's troubles.
function pastState() {
  const { stored, storedSpan, span } = view;
  if (storedSpan !== span) return ["waiting", "reading"];
  if (stored.standing) return ["alarm", `${counted(stored.standing, "alarm")} standing`];
  return stored.alarms || stored.has_rows ? calmState(stored.alarms, true) : ["waiting", "no data then"];
}

function choose(name) {
  view = { name, baseline: null };
  Object.values(parts).forEach((part) => part.forget());
  Object.values(plots).forEach((plot) => plot.clear());
  budget.clear();
  distribution.clear();
  lines.clear();
  moments.clear();
  $("spectrum-time").textContent = $("loudest").textContent = "";
  $("range").hidden = $("wander").hidden = true;
  showEvents({ events: [] });
}

async function load() {
  const mine = view;
  const { monitor, now, store } = mine.status;
  if (!monitor) return;
  const query = { monitor: mine.name, ...spanQuery(store) };
  const filter = { kind: place().kind ?? "", words: $("event-words").value, page: pager.page };
  const spectrum = () => {
    const newest = place().end ? null : (monitor.finished ?? mine.stored?.rows);
    return parts.spectrum.want(query, [newest, mine.baseline]);
  };
  const compared = moments.want(mine.name, mine.stored?.span, () => [drawSpectrum(), drawSpectrogram()]);
  await Promise.all([compared, monitor.finished && spectrum(), parts.stored.want({ ...query, ...filter }, now)]);
  if (mine === view && mine.stored) {
    const { span, segment_seconds, counts, rows } = mine.stored;
    // A long span is slow to read, and changes only when it gains a column.
    const rowsInColumn = span ? Math.ceil((span[1] - span[0]) / segment_seconds / COLUMNS) : 1;
    const past = place().end && span && span[1] < mine.stored.end;
    const version = [past || Math.floor(rows / rowsInColumn), counts, mine.baseline];
    const history = parts.history.want({ ...query, reference: $("reference").value }, version);
    const catalogue = lines.want(query, past || rows, version[0], drawSpectrum);
    await Promise.all([spectrum(), history, catalogue, budget.want(query, rows, now), distribution.want(query, version[0])]);
  }
  if (mine === view) mine.showHeader();
}

function showStored(stored) {
  Object.assign(view, { stored, storedSpan: view.span, baseline: stored.baseline });
  offerBaseline();
  view.showHeader();
  showEvents(stored);
  showTiles();
}

function showSpectrum(spectrum) {
  view.spectrum = spectrum?.frequencies ? spectrum : null;
  showTiles();
  view.noSpectrum = spectrum?.missing ?? (place().end ? "No spectrum in this span" : "No spectrum yet");
  drawSpectrum();
}

function drawSpectrum() {
  const { spectrum } = view;
  const chosen = moments.chosen(spectrum);
  const time = spectrum ? `${utc(spectrum.time)}  ·  GPS ${Number(spectrum.gps.toFixed(3))}` : "";
  $("spectrum-time").textContent = chosen?.caption ?? time;
  $("spectrum").dataset.empty = chosen ? "" : (view.noSpectrum ?? "");
  const make = chosen ? chosen.make : spectrum && (() => lines.marked(figures.spectrum(spectrum), spectrum));
  if (make) plots.spectrum.draw(make);
  else plots.spectrum.clear();
}

function drawSpectrogram() {
  const { history } = view;
  if (history) plots.spectrogram.draw(() => figures.spectrogram(history, moments.times()));
}

function showHistory(history) {
  view.history = history;
  $("loudest").textContent = history ? figures.loudestText(history) : "";
  if (!history) return [plots.spectrogram, plots.trend].forEach((plot) => plot.clear());
  drawSpectrogram();
  drawTrend();
}

function offerBaseline() {
  $("reference").querySelector("[value=baseline]").disabled = view.baseline === null;
  select($("reference"), [place().reference, "baseline", "start"]);
}

// Selects the first of the values that the menu offers.
function select(menu, values) {
  const value = values.find((each) => [...menu.options].some((option) => option.value === each && !option.disabled));
  if (menu.value !== value) menu.value = value;
}

function drawTrend() {
  const { history } = view;
  if (!history) return;
  $("figure").querySelector("[value=range]").disabled = !history.range_mpc;
  $("figure").querySelector("[value=wander]").disabled = !history.wander_percent;
  view.trend = place().trend;
  select($("figure"), [view.trend, "range", "rms"]);
  const chosen = $("figure").value;
  const shading = history.extremes ? "least to most of any segment" : "90% intervals";
  $("trend-note").textContent = chosen === "wander" ? "" : `shaded: ${shading}`;
  plots.trend.draw(() => figures.trend(history, chosen));
}

function stateSentence({ state, error, received, finished, segment_seconds, backlog_seconds, row, troubles }, now) {
  const behind = backlog_seconds > Math.max(60, 5 * segment_seconds);
  const backlog = behind ? `The analysis is ${duration(backlog_seconds)} behind the data.` : "";
  switch (state) {
    case "waiting":
      return troubles.length ? "" : "Waiting for the first samples.";
    case "starting":
      return backlog || `Samples are arriving. The first spectrum needs ${duration(segment_seconds)} of them.`;
    case "silent":
      return `Data stopped at ${utc(received)}, ${ago(now - received)}. The plots are not current.`;
    case "stalled":
      return `Input is arriving, but ${finished ? `the last spectrum was made ${ago(now - finished)}` : "it makes no spectra"}. ${backlog}`;
    case "failed":
      return `This monitor has failed: ${error}`;
    default:
      return backlog || (row?.flags.includes("not observing") ? "The instrument is not observing." : "");
  }
}

function showTiles() {
  const { status, stored, spectrum } = view;
  const segment = stored?.segment_seconds ?? status.monitor?.segment_seconds;
  showSpan(stored?.span, segment, status.store);
  const past = Boolean(status.store || place().end);
  showLastAlarm(stored ?? {}, past && stored?.span ? stored.span[1] : status.now, past);
  const row = past ? spectrum?.row : status.monitor?.row;
  if (!row) return ["range", "wander", "probability", "pool", "segment"].forEach((id) => tile(id));
  $("range").hidden = !row.range_mpc;
  if (row.flags.includes("not observing")) {
    tile("range", "–", "not observing");
  } else if (row.range_mpc) {
    const [low, median, high] = row.range_mpc.map((value) => figure(value, row.range_mpc[1]));
    tile("range", `${median} Mpc`, `${low} to ${high} (90%)`);
  }
  const [widest] = [...(spectrum?.wander ?? [])].sort((a, b) => b.sd - a.sd);
  $("wander").hidden = !widest;
  if (widest) tile("wander", widest.band, widest.text);
  const probability = row.change_probability;
  tile("probability", probability === null ? "–" : `${Math.round(100 * probability)}%`, "in the recent window", probability > 0.5);
  tile("pool", duration(row.pool_segments * segment), `average of ${counted(row.pool_segments, "segment")}`);
  const notes = [row.ess === null ? "" : `ESS ${Math.round(row.ess)}`, ...row.flags].filter(Boolean);
  const when = past ? utc(spectrum.time).slice(11, 19) : ago(status.now - status.monitor.finished);
  tile("segment", when, notes.join(" · "), row.flags.includes("unconverged") || row.flags.includes("clipped"));
}

function showLastAlarm({ last_change: change, standing, came_back, accepted, rows, largest }, now, past) {
  const when = (time) => (utc(time).slice(0, 10) === utc(now).slice(0, 10) ? utc(time).slice(11) : utc(time).slice(0, 16));
  // In a past span, the last alarm is told only if it still stands.
  const told = past && !standing ? null : change;
  $("largest").hidden = !largest || largest.id === told?.id;
  $("largest").firstElementChild.textContent = `Largest ${standing ? "other " : ""}alarm in this span`;
  $("last-change").hidden = Boolean(largest && !told);
  if (largest) tile("largest", when(largest.time), largest.headline + (largest.id === change?.id ? endText(change, came_back, accepted) : ""));
  $("last-change").firstElementChild.textContent =
    standing > 1 ? `${standing} standing alarms, the last at` : standing ? "Standing alarm" : "Last alarm";
  if (!change) return tile("last-change", rows ? "None lately" : "–");
  tile("last-change", when(change.time), change.headline + endText(change, came_back, accepted), standing > 0);
}

function endText(alarm, cameBack, accepted) {
  return cameBack ? `; ${accepted ? "accepted" : "came back"} after ${duration(cameBack - alarm.time)}` : "";
}

function showEvents(stored) {
  pager.show(stored);
  $("unsearched").textContent = stored.unsearched ? `${counted(stored.unsearched, "older event")} not searched; choose a shorter span` : "";
  // The server names the kinds. Options are edited in place, which keeps an open menu open.
  const menu = $("event-kind");
  const listed = Object.fromEntries([...menu.options].slice(1).map((option) => [option.value, option]));
  for (const value of Object.keys({ ...listed, ...stored.counts })) {
    const option = listed[value] ?? menu.appendChild(element("option", "", { value }));
    const text = stored.count_texts?.[value] ?? counted(0, value);
    if (option.textContent !== text) option.textContent = text;
  }
  select(menu, [place().kind, ""]);
  fill($("events"), [...stored.events].reverse(), (event) => {
    const cells = [element("b", event.mark), element("time", utc(event.time)), element("span", event.text)];
    const button = element("button", "", { onclick: () => openEvent(event), className: event.mark }, cells);
    button.style.setProperty("--kind", `var(--${event.style})`);
    return element("li", "", {}, [keyed(event.id, button)]);
  });
}

keepInAddress($("event-words"), "words", load);
for (const [id, key] of [["event-kind", "kind"], ["reference", "reference"], ["figure", "trend"]]) {
  $(id).onchange = () => {
    if (key === "trend") plots.trend.unzoom();
    go({ [key]: $(id).value || null, ...(key === "kind" && { page: null }) });
  };
}
