// The controls that choose the span of time.

import { $, element, fill } from "./dom.js";
import { counted, duration, stamp } from "./format.js";
import { go, goToSpan, lastOf, place, RECENT } from "./place.js";

let shown = null;
let edited = false;

export function showSpan(span, segmentSeconds, stored) {
  const fixed = Boolean(place().start || place().end);
  const length = (count) => (segmentSeconds ? duration(count * segmentSeconds) : counted(count, "segment"));
  const options = [...RECENT.map((count) => [count, `last ${length(count)}`]), ["all", "everything"]];
  if (fixed) options.push(["", span ? `these ${duration(span[1] - span[0])}` : "these dates"]);
  fill($("span"), options, ([value, text]) => element("option", text, { value }));
  const chosen = fixed ? "" : lastOf(stored);
  if ($("span").value !== chosen) $("span").value = chosen;
  $("now").hidden = !fixed;
  $("now").textContent = stored ? "Show everything" : "Back to now";
  shown = span;
  for (const id of ["earlier", "later", "wider"]) $(id).disabled = !span;
  if (edited || $("dates").contains(document.activeElement)) return;
  const text = (time) => stamp(time).slice(0, span[1] - span[0] < 60 ? 23 : 19).replace(/\.000$/, "");
  $("from").value = span ? text(span[0]) : (place().start ?? "");
  $("to").value = span ? text(span[1]) : (place().end ?? "");
}

function shift(before, after) {
  const [start, end] = shown;
  goToSpan(start + before * (end - start), end + after * (end - start));
}

$("earlier").onclick = () => shift(-0.5, -0.5);
$("later").onclick = () => shift(0.5, 0.5);
$("wider").onclick = () => shift(-1, 1);
$("now").onclick = () => go({ start: null, end: null, last: null });
$("span").onchange = () => $("span").value && go({ start: null, end: null, last: $("span").value });
$("dates").oninput = () => (edited = true);
$("dates").onsubmit = (submission) => {
  submission.preventDefault();
  document.activeElement.blur();
  go({ start: $("from").value.trim() || null, end: $("to").value.trim() || null, last: null });
};
addEventListener("popstate", () => (edited = false));
