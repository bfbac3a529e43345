// Where the reader is: a monitor, a span and perhaps an event. It lives in the address, so that
// it can be shared, and so that the browser's Back button works.

import { iso } from "./format.js";

export const RECENT = [150, 900, 5400, 21600];
const KEYS = ["monitor", "start", "end", "last", "event", "gps"];

export function place() {
  const query = new URLSearchParams(location.search);
  return Object.fromEntries(KEYS.filter((key) => query.get(key)).map((key) => [key, query.get(key)]));
}

// A key that is given as null is dropped.
export function link(changes) {
  const kept = Object.entries({ ...place(), ...changes }).filter(([, value]) => value !== null);
  return kept.length ? `?${new URLSearchParams(kept)}`.replaceAll("%3A", ":") : location.pathname;
}

export function go(changes) {
  history.pushState(null, "", link(changes));
  dispatchEvent(new PopStateEvent("popstate"));
}

export function goToSpan(start, end) {
  const digits = end - start < 60 ? 3 : 0;
  const [from, to] = [iso(start, digits), iso(end, digits)];
  if (from < to) go({ start: from, end: to, last: null });
}

export function eventPlace({ monitor, id, gps }) {
  return { monitor, event: id, gps };
}

// A plain click stays within the page. Any other opens the link as the browser sees fit.
export function leadTo(anchor, changes) {
  anchor.href = link(changes);
  anchor.onpointerenter = anchor.onfocus = () => (anchor.href = link(changes));
  anchor.onclick = (click) => {
    if (click.ctrlKey || click.metaKey || click.shiftKey) return;
    click.preventDefault();
    go(changes);
  };
  return anchor;
}

// A daemon opens on its newest data, and a store on all that it holds.
export function lastOf(stored) {
  return place().last ?? (stored ? "all" : String(RECENT[0]));
}

export function spanQuery(stored) {
  const { start, end } = place();
  const length = start || lastOf(stored) === "all" ? {} : { segments: lastOf(stored) };
  return { ...(start && { start }), ...(end && { end }), ...length };
}
