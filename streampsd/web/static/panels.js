// The parts of the page that are text. Names come from outside, so only textContent is set.

import { ago, counted, duration, figure, utc } from "./format.js";

const FILTER_FROM = 12;
const SPANS = [150, 900, 5400, 21600];
const RECENT_SEGMENTS = 75;
const WORDS = { waiting: "no data yet", silent: "data stopped", lost: "no connection" };

export const $ = (id) => document.getElementById(id);

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

// Rebuilding what is unchanged would close an open menu and drop the keyboard's focus.
function fill(parent, items, make) {
  const key = JSON.stringify(items);
  if (parent.filledWith === key) return;
  parent.filledWith = key;
  parent.replaceChildren(...items.map(make));
}

export function showSelector(monitors, chosen) {
  const wanted = $("filter").value.toLowerCase();
  const options = monitors
    .map(([name, state]) => [name, state === "live" ? name : `${name} (${WORDS[state] ?? state})`])
    .filter(([name, label]) => name === chosen || label.toLowerCase().includes(wanted));
  fill($("monitor"), options, ([value, label]) => element("option", label, { value }));
  if ($("monitor").value !== chosen) $("monitor").value = chosen;
  $("filter").hidden = monitors.length < FILTER_FROM;
  const live = monitors.filter(([, state]) => state === "live").length;
  $("others").textContent = monitors.length > 1 ? `${live} of ${monitors.length} live` : "";
  $("others").classList.toggle("warn", live < monitors.length);
}

export function showSpans(segmentSeconds) {
  const chosen = $("span").value || SPANS[0];
  const label = (count) => (segmentSeconds ? duration(count * segmentSeconds) : counted(count, "segment"));
  const options = SPANS.map((count) => [count, label(count)]);
  fill($("span"), options, ([value, text]) => element("option", text, { value }));
  if ($("span").value !== String(chosen)) $("span").value = chosen;
}

export function showStatus({ now, problems, monitor }, asked, storeFault) {
  const absent = asked ? `There is no monitor named ${asked}.` : "No channel has been seen yet.";
  const sentences = [...problems, storeFault].filter(Boolean).map(sentence);
  showState(monitor?.state ?? "waiting", [monitor ? explain(monitor, now) : absent, ...sentences]);
  const about = [monitor?.channel, monitor?.plan, monitor?.engine];
  $("about").textContent = about.filter(Boolean).join("  ·  ");
  $("clock").textContent = utc(now);
  document.title = [monitor?.name, $("state").textContent, "streampsd"].filter(Boolean).join(" · ");
  showFigures(monitor, now);
}

export function showLost(since) {
  const when = since ? ` since ${utc(since)}` : "";
  showState("lost", [`No answer from the daemon${when}. Trying again.`]);
  $("others").textContent = $("clock").textContent = "";
  document.title = "no connection · streampsd";
  showFigures(null);
  tile("last-change");
}

function sentence(text) {
  return `${text[0].toUpperCase()}${text.slice(1)}.`;
}

function showState(state, sentences) {
  document.body.dataset.state = state;
  $("state").textContent = WORDS[state] ?? state;
  const text = sentences.filter(Boolean).join(" ");
  if ($("banner").textContent !== text) $("banner").textContent = text;
  $("banner").hidden = !text;
}

function explain({ state, error, received, finished, segment_seconds, backlog_seconds, row }, now) {
  const behind = backlog_seconds > Math.max(60, 5 * segment_seconds);
  const backlog = behind ? `The analysis is ${duration(backlog_seconds)} behind the data.` : "";
  switch (state) {
    case "waiting":
      return "Waiting for the first samples.";
    case "starting":
      return backlog || `Samples are arriving. The first spectrum needs ${duration(segment_seconds)} of them.`;
    case "silent":
      return `Data stopped at ${utc(received)}, ${ago(now - received)}. The plots are not current.`;
    case "stalled":
      return `Samples are arriving, but the last spectrum was made ${ago(now - finished)}. ${backlog}`;
    case "failed":
      return `This monitor has failed: ${error}.`;
    default:
      return backlog || (row.flags.includes("not observing") ? "The instrument is not observing." : "");
  }
}

function tile(id, value = "–", note = "", warn = false) {
  const [, large, small] = $(id).children;
  large.textContent = value;
  small.textContent = small.title = note;
  $(id).classList.toggle("warn", warn);
}

function showFigures(monitor, now) {
  const row = monitor?.row;
  if (!row) return ["range", "probability", "pool", "segment"].forEach((id) => tile(id));
  $("range").hidden = !row.range_mpc;
  if (row.flags.includes("not observing")) {
    tile("range", "–", "not observing");
  } else if (row.range_mpc) {
    const [low, median, high] = row.range_mpc.map((value) => figure(value, row.range_mpc[1]));
    tile("range", `${median} Mpc`, `${low} to ${high} (90%)`);
  }
  const chance = row.change_probability;
  tile("probability", chance === null ? "–" : `${Math.round(100 * chance)}%`, "in the recent window", chance > 0.5);
  const pooled = duration(row.pool_segments * monitor.segment_seconds);
  tile("pool", pooled, counted(row.pool_segments, "clean segment"));
  const notes = [row.ess === null ? "" : `ESS ${Math.round(row.ess)}`, ...row.flags];
  tile("segment", ago(now - monitor.finished), notes.filter(Boolean).join(" · "), row.flags.includes("unconverged"));
}

export function showEvents({ events, last_change: change, end, segment_seconds }, now, onClick) {
  const recent = Boolean(change) && end - change.time < RECENT_SEGMENTS * segment_seconds;
  const day = (time) => utc(time).slice(0, 10);
  const when = (time) => (day(time) === day(now) ? utc(time).slice(11) : utc(time));
  if (change) tile("last-change", when(change.time), change.text.split(" (")[0], recent);
  else tile("last-change", end ? "None lately" : "–");
  fill($("events"), [...events].reverse(), (event) => {
    const button = element("button", "", { onclick: () => onClick(event), className: event.kind });
    button.style.setProperty("--kind", `var(--${event.kind})`);
    button.append(element("b", event.kind), element("time", utc(event.time)), element("span", event.text));
    const item = element("li", "");
    item.append(button);
    return item;
  });
}
