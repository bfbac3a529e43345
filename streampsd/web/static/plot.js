// One Plotly figure that keeps the operator's zoom while new data arrive.

import { logTicks } from "./ticks.js";

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

export function rem(count) {
  return count * parseFloat(getComputedStyle(document.documentElement).fontSize);
}

export const LEAST_DRAG_PIXELS = 6;
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false };
// With a fixed revision, a curve hidden through the legend stays hidden.
const LEGEND = {
  orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", traceorder: "normal",
  uirevision: 1,
};

// Plotly gives a date without a zone, and leaves out its trailing zeros.
function unixOf(date) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = date.split(/[- :]/).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute) / 1000 + second;
}

export class Plot {
  #node;
  #reset;
  #onEvent;
  #onSpan;
  #make = null;
  #zoom = {};
  #dragging = false;
  #overdue = false;

  // With `onSpan`, a drag along the time axis asks for that span in full detail. `onTime` is
  // given the time of a click on the main axes.
  constructor(id, { onEvent = null, onSpan = null, onTime = null } = {}) {
    this.#node = document.getElementById(id);
    this.#reset = this.#node.parentElement.querySelector(".reset");
    this.#onEvent = onEvent;
    this.#onSpan = onSpan;
    if (onTime) this.#node.addEventListener("mousedown", (press) => this.#awaitClick(press, onTime), { capture: true });
    // Plotly would take a scrolling swipe for a zoom. A tap still reaches it, as a mouse's click.
    this.#node.addEventListener("touchstart", (touch) => touch.stopPropagation(), { capture: true, passive: true });
    this.#reset.addEventListener("click", () => this.unzoom());
    this.#node.addEventListener("pointerdown", () => (this.#dragging = true));
    for (const end of ["pointerup", "pointercancel", "contextmenu"]) {
      addEventListener(end, () => setTimeout(() => this.#release(), 100));
    }
    new ResizeObserver(() => this.#render()).observe(this.#node);
  }

  // `make` gives {data, layout}. It is called again when the plot's size changes.
  draw(make) {
    this.#make = make;
    this.#render();
  }

  clear() {
    this.#make = null;
    this.unzoom();
    Plotly.purge(this.#node);
    this.#node.replaceChildren();
  }

  unzoom() {
    this.#zoom = {};
    this.#reset.hidden = true;
    this.#render();
  }

  // Plotly reports a click only after it has handled a hover there, so it loses some taps.
  #awaitClick(press, onTime) {
    if (press.button || !press.target.matches(".nsewdrag[data-subplot=xy]")) return;
    const { left, width } = press.target.getBoundingClientRect();
    const [start, end] = this.#node.layout.xaxis.range.map(unixOf);
    const released = ({ clientX, clientY }) => {
      if (Math.hypot(clientX - press.clientX, clientY - press.clientY) >= LEAST_DRAG_PIXELS) return;
      onTime(start + ((end - start) * (press.clientX - left)) / width);
    };
    addEventListener("mouseup", released, { once: true, capture: true });
  }

  #release() {
    this.#dragging = false;
    if (this.#overdue) this.#render();
  }

  #render() {
    // Drawing would end the drag.
    this.#overdue = this.#dragging;
    if (this.#dragging || !this.#make || !this.#node.clientWidth) return;
    const { data, layout } = this.#make();
    const first = !this.#node.data;
    Plotly.react(this.#node, data, this.#styled(layout), CONFIG);
    if (first) this.#listen();
  }

  #styled(layout) {
    const styled = {
      width: this.#node.clientWidth,
      height: this.#node.clientHeight,
      margin: { l: rem(5.6), r: rem(1.2), t: rem(0.6), b: rem(3.2), pad: rem(0.2) },
      paper_bgcolor: colour("panel"),
      plot_bgcolor: colour("page"),
      font: { family: "system-ui, sans-serif", size: rem(0.9), color: colour("quiet") },
      hoverlabel: { bgcolor: colour("panel"), font: { size: rem(0.9), color: colour("text") } },
      showlegend: true,
      ...layout,
      legend: { ...LEGEND, ...layout.legend },
    };
    for (const name of Object.keys(layout).filter((key) => /^[xy]axis/.test(key))) {
      const zoomed = this.#zoom[name] ? { range: [...this.#zoom[name]], autorange: false } : {};
      const base = { gridcolor: colour("rule"), zeroline: false, automargin: true };
      const axis = (styled[name] = { ...base, ...layout[name], ...zoomed });
      if (axis.title) axis.title = { text: axis.title, font: { size: rem(0.95) }, standoff: rem(0.5) };
      if (axis.type !== "log") continue;
      const [from, to] = axis.domain ?? [0, 1];
      const room = name[0] === "x" ? styled.width / rem(4.5) : (styled.height - rem(4)) / rem(1.7);
      Object.assign(axis, logTicks(axis.range, (to - from) * room));
    }
    return styled;
  }

  #listen() {
    this.#node.on("plotly_doubleclick", () => this.unzoom());
    this.#node.on("plotly_click", ({ points }) => points[0].customdata && this.#onEvent?.(points[0].customdata));
    this.#node.on("plotly_relayout", (changes) => {
      if (this.#onSpan && "xaxis.range[0]" in changes && "xaxis.range[1]" in changes) {
        return this.#onSpan(...this.#node.layout.xaxis.range.map(unixOf));
      }
      for (const [name, key] of Object.keys(changes).map((path) => path.split("."))) {
        if (!key?.startsWith("range")) continue;
        this.#zoom[name] = [...this.#node.layout[name].range];
        this.#reset.hidden = false;
      }
      // The new range needs new ticks.
      setTimeout(() => this.#render());
    });
  }
}
