// Numbers and lists of nodes as text, and small helpers for the document.
// Text from a run only ever goes into the page through textContent, or D3's text().

export const NOTHING = "–";
export const WORKING_SHARE = 0.1;
export const byId = (id) => document.getElementById(id);
export const isKnown = (value) => value !== null && value !== undefined;
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const orNothing = (format) => (value) => (isKnown(value) ? format(value) : NOTHING);

export const whole = orNothing((value) => Math.round(value).toLocaleString("en"));
export const percent = orNothing((value) => `${+(100 * value).toFixed(1)}%`);
export const scientific = orNothing((value) => (value ? value.toExponential(1) : "0"));
export const rate = orNothing((value) => (value < 100 ? `${+value.toPrecision(3)}` : whole(value)));
export const bytesASecond = orNothing((value) => `${value < 1000 ? `${whole(value)} ` : d3.format(".3s")(value).replace(/(?=[a-zA-Z])/, " ")}B/s`);
export const plain = orNothing((value) => {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e6) ? value.toExponential(2) : `${+value.toPrecision(4)}`;
});

/** Write sorted nodes as in 0-4, 7. */
export function ranges(nodes, most = 8) {
  const runs = [];
  for (const node of nodes) {
    if (runs.at(-1)?.at(-1) === node - 1) runs.at(-1).push(node);
    else runs.push([node]);
  }
  const named = runs.slice(0, most).map((run) => (run.length > 1 ? `${run[0]}-${run.at(-1)}` : run[0]));
  const more = runs.slice(most).flat().length;
  return named.join(", ") + (more ? ` and ${more} more` : "");
}

/** Return the senders that a node hears, and those whose links deliver next to nothing. */
export function sendersOf(node) {
  const senders = Object.keys(node.hears ?? {}).map(Number);
  const isMissed = (sender) => (node.hears[sender] ?? 1) <= WORKING_SHARE;
  return { heard: senders.filter((j) => !isMissed(j)), missed: senders.filter(isMissed) };
}

/** Change an element's text only if it differs, so that selections and screen readers keep calm. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Keep one `tag` in the parent for each item, and return their D3 selection. */
export function join(parent, tag, items, key, onEnter = () => {}) {
  const all = parent.selectAll(function () { return this.children; }).data(items, key);
  onEnter(all.enter().append(tag));
  all.exit().remove();
  return all.order();
}

/** Storage may be forbidden, and the page works without it. */
export function remembered(kind, key, value) {
  try {
    if (value !== undefined) window[kind].setItem(key, value);
    return window[kind].getItem(key);
  } catch {
    return value ?? null;
  }
}
