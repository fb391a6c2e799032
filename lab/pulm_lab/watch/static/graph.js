// Who hears whom. Nodes stand in a ring, or where a mobile network has them.
// All links of one colour are one path, so a hundred nodes cost the browser little.

import { WORKING_SHARE, byId, isKnown, join, percent, ranges, sendersOf, setText } from "./words.js";

const WIDTH = 440, MARGIN = 30;
const KINDS = ["idle", "good", "lossy", "cut"];
const FEW_NODES = 24, MOST_ARROWS = 240, GLIDE_MS = 500;

const svg = d3.select("#graph");
const field = svg.append("rect").attr({ class: "field", rx: 8, x: 2, y: 2 });
const linkLayer = svg.append("g").attr("class", "links");
const nodeLayer = svg.append("g");
const emptyText = svg.append("text").attr({ class: "empty", x: WIDTH / 2, y: 170 });
let nodes = [], places = [], height = 340, moving = false, chosen = null, onChoice = () => {};

export function whenChosen(callback) {
  onChoice = callback;
}

export function drawGraph(shown) {
  moving = shown.some((node) => node.position);
  const before = places;
  nodes = shown;
  height = moving || nodes.length > FEW_NODES ? WIDTH : 320;
  chosen = chosen < nodes.length ? chosen : null;
  svg.attr("viewBox", `0 0 ${WIDTH} ${height}`);
  field.attr({ width: WIDTH - 4, height: height - 4, display: moving ? null : "none" });
  emptyText.text(nodes.length ? "" : "No node has answered yet.");
  const after = nodes.map((node, index) => (moving && node.position ? inField(node) : inRing(index)));
  drawNodes();
  const glides = moving && before.length === after.length && nodes.length <= FEW_NODES &&
    !matchMedia("(prefers-reduced-motion)").matches && !document.hidden;
  if (!glides) return place(after);
  const between = d3.interpolate(before.map((it) => [...it]), after);
  svg.transition().duration(GLIDE_MS).tween("places", () => (share) => place(between(share)));
}

function inRing(index, outward = 0) {
  const count = nodes.length, angle = (2 * Math.PI * (index + 0.5)) / count;
  if (count === 1) return [WIDTH / 2, height / 2];
  const across = (count > FEW_NODES ? WIDTH : WIDTH - 60) / 2 - MARGIN + outward;
  return [WIDTH / 2 + across * Math.sin(angle), height / 2 - (height / 2 - MARGIN + outward) * Math.cos(angle)];
}

function inField({ position: [x, y] }) {
  return [MARGIN + x * (WIDTH - 2 * MARGIN), MARGIN + (1 - y) * (height - 2 * MARGIN)];
}

function radius() {
  return nodes.length <= FEW_NODES ? Math.min(moving ? 11 : 16, 300 / nodes.length) : Math.max(1.5, Math.min(11, 440 / nodes.length));
}

function drawNodes() {
  const size = radius(), fits = size >= 9, every = Math.ceil(nodes.length / 100) * 5;
  const all = join(nodeLayer, "g", nodes, (node) => node.node, (entered) => {
    entered.attr({ class: "node", role: "button" }).on("click", (node) => choose(node.node)).on("keydown", onKey);
    entered.append("title");
    for (const part of ["ring", "disc"]) entered.append("circle").attr("class", part);
    entered.append("text").attr({ class: "index", dy: ".35em" });
    entered.append("text").attr("class", "state");
  });
  all.attr({
    "data-state": (node) => node.state,
    "aria-label": (node) => `Node ${node.node}, ${node.state}`,
    "aria-pressed": (node) => node.node === chosen,
    tabindex: (node) => (node.node === (chosen ?? 0) ? 0 : -1),
  });
  all.select("title").text((node) => `Node ${node.node}, ${node.state}`);
  all.select(".ring").attr("r", size + 3.5);
  all.select(".disc").attr("r", size);
  const outward = (node, axis) => moving ? [0, -size - 7][axis] : inRing(node.node, size + 12)[axis] - inRing(node.node)[axis];
  const isNamed = (node) => fits || node.node % every === 0 || node.node === chosen;
  all.select(".index").classed("outside", !fits).text((node) => (isNamed(node) ? node.node : "")).attr({
    "font-size": fits ? Math.min(13, size + 1) : 11,
    x: (node) => (fits ? 0 : outward(node, 0)),
    y: (node) => (fits ? 0 : outward(node, 1)),
  });
  const isUsual = (node) => ["taking part", "finished", "stopped"].includes(node.state) || nodes.length > FEW_NODES;
  all.select(".state").attr("y", size + 13).text((node) => (isUsual(node) ? "" : node.state));
}

function onKey(node) {
  const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[d3.event.key];
  if (step) {
    const next = (node.node + step + nodes.length) % nodes.length;
    choose(next, true);
    nodeLayer.node().children[next].focus();
  } else if (["Enter", " "].includes(d3.event.key) || (d3.event.key === "Escape" && chosen !== null)) {
    choose(d3.event.key === "Escape" ? chosen : node.node);
  } else return;
  d3.event.preventDefault();
}

function choose(index, stays = false) {
  chosen = index === chosen && !stays ? null : index;
  drawGraph(nodes);
  onChoice(chosen);
}

function kindOf(share) {
  if (!isKnown(share)) return "idle";
  return share >= 0.9 ? "good" : share > WORKING_SHARE ? "lossy" : "cut";
}

function links() {
  return nodes
    .flatMap((node) => Object.entries(node.hears ?? {}).map(([sender, share]) => ({ from: +sender, to: node.node, share })))
    .filter((link) => nodes[link.from]);
}

function place(newPlaces) {
  places = newPlaces;
  nodeLayer.selectAll(".node").attr("transform", (node) => `translate(${places[node.node]})`);
  const shown = links().filter((link) => chosen === null || link.from === chosen || link.to === chosen);
  const groups = KINDS.map((kind) => ({ kind, links: shown.filter((link) => kindOf(link.share) === kind) }));
  const layers = join(linkLayer, "g", groups, (group) => group.kind, (entered) => {
    entered.attr("class", (group) => group.kind);
    for (const part of ["line", "heads"]) entered.append("path").attr("class", part);
  });
  // The more links there are, the fainter each is. The few that are in trouble still stand out.
  const crowd = (group) => (["good", "idle"].includes(group.kind) ? shown : group.links).length;
  layers.attr("data-links", (group) => group.links.length).each(function (group) {
    const shapes = someOf(group.links).map((link) => arrow(places[link.from], places[link.to])).filter(Boolean);
    const strength = Math.min(1, Math.max(0.5, 7 / Math.sqrt(crowd(group) + 1)));
    d3.select(this).select(".line")
      .attr({ d: shapes.map((it) => it.line).join(""), "stroke-width": 1.5 * strength, "stroke-opacity": 0.85 * strength });
    d3.select(this).select(".heads").attr("d", shapes.map((it) => it.head).join(""));
  });
  describe(groups.some((group) => group.links.length > MOST_ARROWS));
}

/** Of too many links, keep the shortest among moving nodes, and otherwise a sample that stays the same. */
function someOf(all) {
  if (all.length <= MOST_ARROWS) return all;
  const length = ({ from, to }) => Math.hypot(places[from][0] - places[to][0], places[from][1] - places[to][1]);
  const rank = moving ? length : ({ from, to }) => Math.abs(1e4 * Math.sin(7919 * from + 104729 * to)) % 1;
  return all.toSorted((one, other) => rank(one) - rank(other)).slice(0, MOST_ARROWS);
}

/** Return the paths of an arrow. It bends to its left, so that the reverse link runs beside it. */
function arrow([x0, y0], [x1, y1]) {
  const length = Math.hypot(x1 - x0, y1 - y0), gap = radius() + 2, tip = nodes.length > FEW_NODES ? 5 : 8;
  if (moving && length < 2 * gap + tip) return null; // The two nodes touch.
  const bend = Math.min(12, length / 4) / length;
  let middle = [(x0 + x1) / 2 + bend * (y1 - y0), (y0 + y1) / 2 - bend * (x1 - x0)];
  if (nodes.length > FEW_NODES && !moving) { // Short chords would hide behind the ring.
    const pull = Math.min(0.25, 30 / length);
    middle = [middle[0] + pull * (WIDTH / 2 - middle[0]), middle[1] + pull * (height / 2 - middle[1])];
  }
  const toward = (x, y, distance, aside = 0) => {
    const away = Math.hypot(middle[0] - x, middle[1] - y), dx = (middle[0] - x) / away, dy = (middle[1] - y) / away;
    return `${(x + distance * dx - aside * dy).toFixed(1)},${(y + distance * dy + aside * dx).toFixed(1)}`;
  };
  return {
    line: `M${toward(x0, y0, gap)}Q${middle.map(Math.round)} ${toward(x1, y1, gap + tip)}`,
    head: `M${toward(x1, y1, gap)}L${toward(x1, y1, gap + tip, tip / 2.6)}L${toward(x1, y1, gap + tip, -tip / 2.6)}Z`,
  };
}

function describe(isSample) {
  let text = nodes.length ? "An arrow runs from a sender to a node that hears it. Choose a node to see only its links." : "";
  if (isSample) text += ` At most ${MOST_ARROWS} of each colour are drawn.`;
  if (nodes.some((node) => node.hears_others)) text += " At most 16 links into each node are known.";
  if (chosen !== null) {
    const node = nodes[chosen], { heard, missed } = sendersOf(node);
    const withShare = (j) => (isKnown(node.hears[j]) ? `${j} (${percent(node.hears[j])})` : j);
    const named = (heard.length > 6 ? ranges(heard) : heard.map(withShare).join(", ")) || "nobody";
    text = `Node ${chosen} is ${node.state}.`;
    if (node.hears) text += ` It hears ${named}${node.hears_others ? ", and others" : ""}.`;
    if (missed.length) text += ` It misses ${ranges(missed)}.`;
    text += " Choose it again to see all links.";
  }
  setText(byId("graph-note"), text);
}
