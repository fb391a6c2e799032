// The controls that break and heal the cluster. The token comes in the address, after the #.

import { byId, capitalized, join, remembered, setText } from "./words.js";

const NEEDS_TOKEN = "This page only watches. To make faults, open the whole address that pulm printed, with its token.";
let token = null, nodes = [];

export function setUpFaults() {
  takeToken();
  // Another run's address differs only after the #, which by itself loads nothing.
  addEventListener("hashchange", () => location.reload());
  const onSubmit = (id, wish) => byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    send(wish());
  });
  const link = () => `${byId("from").value}->${byId("to").value}`;
  onSubmit("split-form", () => ({ do: "partition", groups: byId("side").value }));
  onSubmit("link-form", () => ({ do: "loss", links: link(), amount: `${byId("loss").value}%` }));
  byId("cut").addEventListener("click", () => send({ do: "cut", links: link() }));
  byId("heal").addEventListener("click", () => send({ do: "heal" }));
  byId("from").addEventListener("change", listReceivers);
  for (const button of document.querySelectorAll("[data-do]")) {
    button.addEventListener("click", () => send({ do: button.dataset.do, node: byId("victim").value }));
  }
}

/** Keep the token for this tab, and take it out of the address bar, where a screenshot would show it. */
function takeToken() {
  token = remembered("sessionStorage", "token", location.hash.match(/^#token=([\w-]+)$/)?.[1]) ?? token;
  if (location.hash) history.replaceState(null, "", location.pathname);
}

async function send(wish) {
  showAnswer("Asking…");
  try {
    const reply = await fetch("faults", { method: "POST", headers: { Authorization: `Bearer ${token}` }, body: JSON.stringify(wish) });
    const { notes, error } = await reply.json();
    showAnswer(error ? `Not done: ${error}` : notes.join(" "), error);
  } catch {
    showAnswer("pulm did not answer, so this may not have been done.", true);
  }
}

function showAnswer(text, isError = false) {
  setText(byId("answer"), text);
  byId("answer").classList.toggle("bad", Boolean(isError));
}

export function drawFaults(now, isLost) {
  const why = isLost ? "No fault can be made while the connection is lost." : now.cannot_break || (token ? "" : NEEDS_TOKEN);
  const isNew = nodes.length !== now.status.nodes.length, canBreak = !why && now.status.nodes.length > 0;
  nodes = now.status.nodes;
  setText(byId("cannot-break"), why);
  byId("cannot-break").hidden = !why;
  byId("controls").hidden = byId("heal").hidden = byId("answer").hidden = !canBreak;

  const indexes = nodes.map((node) => `${node.node}`);
  setOptions("victim", [...indexes, ...(now.has_coordinator ? ["coordinator"] : [])]);
  setOptions("from", [...indexes, "all"]);
  listReceivers();
  if (isNew) byId("side").value = nodes.length > 3 ? `0-${Math.floor(nodes.length / 2) - 1}` : "0";
  listFaults(now.status.faults.map((label, index) => ({ label, number: now.fault_numbers[index] })), canBreak);
}

/** Offer only the nodes that can hear the sender, as far as that is known. */
function listReceivers() {
  const from = byId("from").value;
  const mayHear = (node) => from === "all" || !node.hears || node.position || Object.keys(node.hears).length >= 16 || from in node.hears;
  const others = nodes.filter((node) => `${node.node}` !== from), hearing = others.filter(mayHear);
  setOptions("to", [...(hearing.length ? hearing : others).map((node) => `${node.node}`), "all"]);
}

function setOptions(id, values) {
  const select = byId(id), before = select.value;
  if ([...select.options].map((option) => option.value).join() === values.join()) return;
  const wasOnlyAll = select.options.length <= 1;
  select.replaceChildren(...values.map((value) => new Option(value)));
  if (values.includes(before) && !wasOnlyAll) select.value = before;
}

function listFaults(faults, canBreak) {
  const words = (fault) => capitalized(fault.label);
  const rows = join(d3.select("#faults"), "li", faults, (fault) => `${fault.number} ${words(fault)}`, (entered) => {
    entered.append("span").text(words);
    entered.append("button").text("Heal").attr("aria-label", (fault) => `Heal: ${words(fault)}`).on("click", (fault) => {
      byId("heal").focus(); // This button is about to go.
      send({ do: "heal", numbers: [fault.number] });
    });
  });
  rows.select("button").property("hidden", (fault) => !canBreak || !fault.number);
}

/** Aim the controls at the node that was chosen in the graph. */
export function aimAt(node) {
  byId("victim").value = byId("from").value = node;
  listReceivers();
}
