// Fetches the state every second, and shows its words and figures. The server keeps the history.

import { drawCharts } from "./charts.js";
import { aimAt, drawFaults, setUpFaults } from "./faults.js";
import { drawGraph, whenChosen } from "./graph.js";
import * as words from "./words.js";

const { NOTHING, byId, isKnown, join, setText } = words;
const POLL_MS = 500, TIMEOUT_MS = 8000;
const COLUMNS = [
  ["Node", (node) => `${node.node}`],
  ["State", (node) => node.state, "state"],
  ["Step", (node) => words.whole(node.step)],
  ["Loss", (node) => words.plain(node.loss)],
  ["Sends", (node) => words.bytesASecond(node.sent_per_second)],
  ["Receives", (node) => words.bytesASecond(node.received_per_second)],
  ["Hears", hearsText],
  ["Misses", (node) => words.ranges(words.sendersOf(node).missed) || NOTHING, "misses"],
  ["Waits for", (node) => (node.waits_for ? `${node.waits_for}, for ${words.whole(node.waited)} s` : NOTHING), "waits"],
];

let now = null, points = [], edition = "", lostAt = null, chosen = null, rangeWasChosen = false;

async function poll() {
  let state = null;
  try {
    const query = new URLSearchParams({ edition, points: points.length, time: now?.time ?? "" });
    const reply = await fetch(`state?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (reply.ok) state = await reply.json();
  } catch {
    // The page says so below.
  }
  if (!state?.now?.is_final) setTimeout(poll, state ? POLL_MS : 4 * POLL_MS);
  const wasLost = lostAt;
  lostAt = state ? null : lostAt ?? new Date();
  if (state?.now) {
    points = points.slice(0, state.history.first).concat(state.history.points);
    [now, edition] = [state.now, state.history.edition];
  }
  if (state?.now || lostAt !== wasLost) draw();
}

function draw() {
  drawPhase();
  if (!now || document.hidden) return;
  const { status } = now;
  if (status.phase === "ended" && !rangeWasChosen) byId("range").value = "Infinity";
  setText(byId("name"), now.name);
  drawTiles(status);
  drawWarnings(status);
  drawResult(status);
  drawNodes(status.nodes);
  drawGraph(status.nodes);
  drawFaults(now, lostAt && status.phase !== "ended");
  drawCharts(points, now.spans);
}

function drawPhase() {
  const status = now?.status, hasEnded = status?.phase === "ended";
  const phase = lostAt && !hasEnded ? "lost" : status.phase;
  const [label, tone, banner] = {
    lost: ["Connection lost", "bad", `pulm has not answered since ${lostAt && d3.time.format("%H:%M:%S")(lostAt)}, so this page is out of date. It keeps trying. If you stopped pulm, start it again and open the new address.`],
    starting: ["Starting", "", "The nodes are starting. The rounds begin once they have found each other."],
    unreachable: ["No answer", "bad", `${points.length ? "No node answers any more" : "Nothing yet: no node has answered"}. This page keeps trying.`],
    running: status?.ok ? ["Running", "good"] : ["In trouble", "bad"],
    ended: status?.warnings.some((it) => it.serious) ? ["Ended badly", "bad"] : status?.stopped ? ["Stopped", ""] : ["Ended", "good"],
  }[phase];
  document.body.dataset.phase = phase;
  document.title = `${label} · pulm`;
  setText(byId("phase"), label);
  byId("phase").className = `pill ${tone}`;
  setText(byId("banner"), banner ?? "");
  byId("banner").className = `banner ${tone}`;
  byId("banner").hidden = !banner;
}

function drawPairs(list, pairs) {
  const rows = join(d3.select(list), "div", pairs, undefined, (entered) => {
    entered.append("dt");
    entered.append("dd");
  });
  rows.classed("wide", ([, value]) => value.length > 18).each(function ([name, value]) {
    setText(this.firstChild, name);
    setText(this.lastChild, value);
  });
}

function drawTiles(status) {
  const hasEnded = status.phase === "ended", wanted = hasEnded ? "finished" : "taking part";
  const count = status.nodes.filter((node) => node.state === wanted).length;
  const tiles = [
    ["Step", "step", words.whole],
    ["Rounds a second", "rounds_per_second", words.rate],
    ["Loss", "loss", words.plain],
    ["Accuracy", "accuracy", words.percent],
    ["Consensus error", "consensus_error", words.scientific],
    ["Delivered", "delivered", words.percent],
  ];
  // A figure that the run never has, such as the loss of readings, gets no tile.
  const applies = ([, key]) => isKnown(status[key]) || (!hasEnded && (!points.length || points.some(([, values]) => key in values)));
  const shown = tiles.filter(applies).map(([name, key, format]) => [name, format(status[key])]);
  byId("tiles").hidden = status.result.length > 0;
  drawPairs("#tiles", [[words.capitalized(wanted), status.nodes.length ? `${count} of ${status.nodes.length}` : NOTHING], ...shown]);
}

function drawWarnings(status) {
  const calm = status.ok ? { text: "None. All is well.", kind: "none" } : { text: status.stopped ? "None." : "None yet.", kind: "pending" };
  const isStale = lostAt && status.phase !== "ended";
  const shown = status.warnings.length ? status.warnings : [isStale ? { text: "Not known.", kind: "pending" } : calm];
  const rows = join(d3.select("#warnings"), "li", shown, (it) => it.text, (entered) => entered.text((it) => it.text));
  rows.attr("class", (it) => it.kind ?? (it.serious ? "serious" : null));
}

function drawResult(status) {
  byId("result").hidden = !status.result.length;
  drawPairs("#result dl", status.result.map(([name, value]) => [words.capitalized(name), value]));
}

function hearsText(node) {
  if (!node.hears) return NOTHING;
  return [words.ranges(words.sendersOf(node).heard), node.hears_others && "others"].filter(Boolean).join(", ") || "nobody";
}

function drawNodes(nodes) {
  byId("nodes").hidden = !nodes.length;
  const rows = join(d3.select("#nodes tbody"), "tr", nodes, undefined, (entered) => {
    for (const [, , kind] of COLUMNS) entered.append("td").attr("class", kind);
  });
  rows.attr("data-state", (node) => node.state).classed("chosen", (node) => node.node === chosen);
  rows.classed("missing", (node) => words.sendersOf(node).missed.length > 0).each(function (node) {
    COLUMNS.forEach(([, text], index) => setText(this.children[index], text(node)));
  });
}

function setTheme(theme) {
  document.documentElement.dataset.theme = byId("theme").value = words.remembered("localStorage", "theme", theme) ?? "auto";
}

setTheme();
byId("theme").addEventListener("change", (event) => setTheme(event.target.value));
byId("range").addEventListener("change", () => {
  rangeWasChosen = true;
  draw();
});
for (const [title] of COLUMNS) d3.select("#nodes thead tr").append("th").attr("scope", "col").text(title);
whenChosen((node) => {
  chosen = node;
  if (node !== null) aimAt(node);
  drawNodes(now.status.nodes);
});
setUpFaults();
addEventListener("resize", () => now && draw());
document.addEventListener("visibilitychange", () => now && draw());
poll();
