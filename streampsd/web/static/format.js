// Numbers and times as people read them. Times are Unix seconds, shown in UTC.

export function stamp(time) {
  return new Date(Math.round(time * 1000)).toISOString().slice(0, -1).replace("T", " ");
}

export function iso(time, digits = 0) {
  return `${stamp(time).slice(0, digits ? 20 + digits : 19).replace(" ", "T")}Z`;
}

export function utc(time) {
  return `${stamp(time).slice(0, 19)} UTC`;
}

export function duration(seconds) {
  const units = [["days", 86400, 2], ["h", 3600, 1], ["min", 60, 1.5]];
  const [name, size] = units.find(([, size, least]) => seconds >= least * size) ?? ["s", 1];
  const count = seconds / size;
  return `${count < 10 ? Number(count.toPrecision(2)) : Math.round(count)} ${name}`;
}

export function ago(seconds) {
  return `${duration(Math.max(0, Math.round(seconds)))} ago`;
}

export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

export function figure(value, like = value) {
  return value.toFixed(like >= 1000 ? 0 : like >= 10 ? 1 : like >= 1 ? 2 : 3);
}

// A compound unit is bracketed, so that what follows applies to all of it.
export function unitText(unit) {
  return plain(/[/*·^]/.test(unit) ? `(${unit})` : unit || "input units");
}

// Plotly reads tags in its text.
export function plain(text) {
  return text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}
