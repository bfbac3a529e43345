// The overview's strips of deviation, and their time axis. Only those in view are fetched.

import { Part } from "./api.js";
import { $, element, fill } from "./dom.js";
import { counted, iso, stamp, utc } from "./format.js";
import { goToSpan } from "./place.js";
import { LEAST_DRAG_PIXELS } from "./plot.js";
import { timeTicks } from "./ticks.js";

// These keep a request within what the server takes.
const MOST_NAMES = 100;
const MOST_CHARACTERS = 6000;
const LEAST_LANE_PIXELS = 16;
const USUAL = [34, 44, 59];
const LOUDER = [USUAL, [226, 102, 43], [255, 230, 163]];
const QUIETER = [USUAL, [47, 143, 224], [196, 236, 255]];

export const stripParts = [];
const strips = new Map();
const inView = new Set();
let shown = { span: null };

const watcher = new IntersectionObserver(
  (entries) => {
    entries.forEach(({ target, isIntersecting }) => inView[isIntersecting ? "add" : "delete"](target));
    loadStrips(shown.span, shown.limits);
  },
  { root: $("board"), rootMargin: "100px" },
);

export class Strip {
  #canvas = element("canvas", "", { width: 1, height: 1 });
  #marks = element("div");
  #labels = element("div", "", { className: "lanes" });
  #drawn = null;

  constructor(name) {
    this.name = name;
    this.node = element("div", "", { className: "strip" }, [this.#canvas, this.#marks, this.#labels]);
    this.node.onpointermove = (pointer) => this.#describe(shareAt(this.node, pointer));
    strips.set(this.node, this);
    watcher.observe(this.node);
  }

  remove() {
    watcher.unobserve(this.node);
    strips.delete(this.node);
    inView.delete(this.node);
  }

  mark(times, span) {
    fill(this.#marks, [...new Set(times.map((time) => percentOf(time, span)))], (left) => at(left, element("i")));
  }

  draw(strip, { span, limits: [low, high] }) {
    this.#drawn = strip && { ...strip, span };
    // A strip that is tall enough has a lane for each band, with the highest on top.
    const tall = strip?.lanes && this.node.clientHeight >= LEAST_LANE_PIXELS * strip.lanes.length;
    const lanes = tall ? strip.lanes.toReversed() : strip ? [strip.spreads] : [];
    fill(this.#labels, tall ? strip.bands.toReversed() : [], (band) => element("span", band));
    Object.assign(this.#canvas, { width: strip?.spreads.length ?? 1, height: lanes.length || 1 });
    const context = this.#canvas.getContext("2d");
    for (const [lane, spreads] of lanes.entries()) {
      for (const [column, spread] of spreads.entries()) {
        if (spread === null) continue;
        const strength = Math.min(Math.max((Math.abs(spread) - low) / (high - low), 0), 1);
        context.fillStyle = blend(spread > 0 ? LOUDER : QUIETER, strength);
        context.fillRect(column, lane, 1, 1);
      }
    }
  }

  #describe(share) {
    if (!this.#drawn) return;
    const { span, spreads, decibels, band, bands } = this.#drawn;
    const column = Math.min(Math.floor(share * spreads.length), spreads.length - 1);
    const size = `${Math.abs(decibels[column])} dB ${decibels[column] > 0 ? "over" : "under"} its usual level`;
    const what = spreads[column] === null ? "no data" : `${bands[band[column]]} power is ${size}`;
    this.node.title = `${utc(timeAt(share, span))}: ${what}`;
  }
}

export function loadStrips(span, limits) {
  shown = { span, limits };
  if (!span) return;
  const batches = [];
  for (const { name } of [...strips.values()].filter(({ node }) => inView.has(node))) {
    const last = batches.at(-1);
    const fits = last?.length < MOST_NAMES && String(new URLSearchParams([...last, ["monitor", name]])).length < MOST_CHARACTERS;
    if (fits) last.push(["monitor", name]);
    else batches.push([["monitor", name]]);
  }
  batches.forEach((batch, number) => {
    stripParts[number] ??= new Part("strips", drawStrips);
    stripParts[number].want(batch, span, [["start", iso(span[0], 3)], ["end", iso(span[1], 3)]]);
  });
}

function drawStrips({ strips: found, span }) {
  const byName = new Map(found);
  for (const strip of strips.values()) {
    if (byName.has(strip.name)) strip.draw(byName.get(strip.name), { span, limits: shown.limits });
  }
}

// The axis narrows when the bands' names appear beside the strips.
let axis = [null, []];
new ResizeObserver(() => drawAxis(...axis)).observe($("axis"));

export function drawAxis(span, incidents) {
  axis = [span, incidents];
  // A date needs more room than a time of day.
  const ticks = span ? timeTicks(span, $("axis").clientWidth / (span[1] - span[0] > 2 * 86400 ? 75 : 60)) : [];
  const label = (time, step) => stamp(time).slice(...(step >= 86400 || time % 86400 === 0 ? [0, 10] : [11, step >= 60 ? 16 : step >= 1 ? 19 : 23]));
  const items = [
    ...ticks.map(([time, step]) => [percentOf(time, span), label(time, step), "tick"]),
    ...incidents.filter(([, count]) => count > 1).map(([time, count]) => [percentOf(time, span), "", "incident", count]),
  ];
  fill($("axis"), items.filter(([left]) => left >= 0), ([left, text, className, count]) =>
    at(left, element("span", text, { className, title: count ? `An incident on ${counted(count, "monitor")}` : "" })),
  );
}

function at(percent, node) {
  node.style.left = `${percent}%`;
  return node;
}

function percentOf(time, [start, end]) {
  return Math.round((1000 * (time - start)) / (end - start)) / 10;
}

function timeAt(share, [start, end]) {
  return start + share * (end - start);
}

function shareAt(node, { clientX }) {
  const { left, width } = node.getBoundingClientRect();
  return Math.min(Math.max((clientX - left) / width, 0), 1);
}

function blend(stops, strength) {
  const index = Math.min(Math.floor(strength * (stops.length - 1)), stops.length - 2);
  const part = strength * (stops.length - 1) - index;
  return `rgb(${stops[index].map((value, channel) => value + part * (stops[index + 1][channel] - value))})`;
}

// A drag along any strip chooses that span.
$("board").onpointerdown = (down) => {
  const node = down.target.closest(".strip, #axis");
  const { span } = shown;
  if (!node || !span || down.button) return;
  const band = node.appendChild(element("div", "", { className: "dragged" }));
  const ends = (pointer) => [shareAt(node, down), shareAt(node, pointer)].sort((a, b) => a - b);
  const drag = new AbortController();
  const listen = (type, handler) => addEventListener(type, handler, { signal: drag.signal });
  const stop = () => [drag.abort(), band.remove()];
  listen("pointermove", (pointer) => {
    const [from, to] = ends(pointer);
    at(100 * from, band).style.width = `${100 * (to - from)}%`;
  });
  listen("pointercancel", stop);
  listen("pointerup", (up) => {
    stop();
    if (Math.abs(up.clientX - down.clientX) >= LEAST_DRAG_PIXELS) goToSpan(...ends(up).map((share) => timeAt(share, span)));
  });
};
