// Sends what the user does to the server, one thing at a time, and shows each answer.

import { Beams } from "./beams.js";
import { connectDelivery, showDelivery } from "./delivery.js";
import { byId, fixed, html, svg, write } from "./dom.js";
import { Histograms } from "./dvh.js";
import { Slider } from "./sliders.js";
import { Pins, showAdded, showFigures, showGoals, showPrices } from "./tables.js";
import { Matrix, Price } from "./tradeoffs.js";
import { Viewer } from "./viewer.js";

const REST_MS = 150; // of stillness, before the slower parts are brought up to date
const POLL_MS = 300;
const READING_MS = 6000; // for a solver's answer that comes in the middle of a drag
const WELCOME = "Move a slider. Every plan shown keeps all its bounds, on every voxel, up to its r.";

// What all parts read: the server's three messages, and what the user chose to see.
const page = { front: null, frame: null, details: null, hidden: new Set(), compared: new Set() };
const queue = [];
let parts, viewer, restTimer, pollTimer, keptUntil = 0, ended = false, working = false;

class Refusal extends Error {}

async function ask(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, body && post).catch(() => {
    throw new Refusal("The navigator does not answer. If it was ended, start it again and open its new address.");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Refusal(error ?? `The navigator could not do that (status ${response.status}). See its terminal.`);
}

const json = async (path, body) => (await ask(path, body)).json();

function say(text, isError = false) {
  write(byId("status"), text);
  byId("status").parentElement.classList.toggle("error", isError);
}

function report(error) {
  if (!ended) say(error.message, true);
  if (!(error instanceof Refusal)) reportError(error);
}

// A task replaces a waiting one of the same key, so that a quick drag never builds a backlog.
async function enqueue(task, key) {
  if (key && queue.at(-1)?.key === key) queue.pop();
  queue.push({ task, key });
  if (working) return;
  working = true;
  while (queue.length && !ended) await queue.shift().task().catch(report);
  working = false;
  if (!page.resting && !ended) {
    clearTimeout(restTimer);
    restTimer = setTimeout(() => rest().catch(report), REST_MS);
  } else {
    document.body.dataset.busy = false;
  }
}

function act(action, details = {}) {
  document.body.dataset.busy = true;
  if (action !== "look") {
    Object.assign(page, { resting: false, inHand: action === "move" ? details.slider : null, stamp: {} });
    clearTimeout(restTimer);
  }
  const key = action === "look" ? action : action === "move" && `move ${details.gesture}`;
  enqueue(() => send(action, details), key);
}

async function send(action, details) {
  const { view } = viewer, before = page.frame;
  let frame, refusal;
  try {
    frame = await json("act", { action, ...details, ...view });
  } catch (error) {
    refusal = error;
    frame = await json("act", { action: "look", ...view });
  }
  const revised = frame.revision !== page.front.revision;
  const isNewSlice = view.plane !== viewer.anatomy?.plane || view.index !== viewer.anatomy?.index;
  if (revised || isNewSlice) {
    const front = revised ? await json("front") : page.front, anatomy = await json(`anatomy?${new URLSearchParams(view)}`);
    // A solve may have ended between these answers, and brought other structures.
    if (anatomy.revision !== frame.revision) return send("look");
    page.front = front;
    viewer.setAnatomy(view, anatomy);
  }
  if (action === "look" && frame.serial !== before?.serial) Object.assign(page, { resting: false, inHand: null });
  Object.assign(page, { frame, refused: Boolean(refusal) });
  parts ??= build();
  if (revised || !before) draw();
  show(action, before);
  if (refusal) throw refusal;
}

function draw() {
  const { front } = page;
  byId("summary").textContent = [front.case, front.summary].filter(Boolean).join(" · ");
  byId("rests-on").textContent = front.restsOn;
  byId("fronts").hidden = !front.relaxedPlans;
  if (front.added.join() !== page.added) byId("bound").value = "";
  page.added = front.added.join();
  showAdded(page, act);
  showPrices(page);
  showDelivery(page);
  for (const part of [...parts.sliders, parts.dvh, parts.matrix, parts.pins]) part.draw();
}

function show(action, before) {
  const { frame } = page, running = Boolean(frame.job?.running);
  for (const part of [...parts.sliders, parts.dvh, parts.pins, parts.beams, viewer]) part.update();
  parts.matrix.paint();
  showGoals(page);
  byId("undo").disabled = !frame.canUndo;
  byId(frame.rRelaxed === null ? "on-projected" : "on-relaxed").checked = true;
  for (const id of ["check", "reoptimize", "add", "deliver"]) byId(id).ariaDisabled = running;
  byId("job").hidden = !running;
  if (running) write(byId("progress"), frame.job.text);
  if (!running && frame.job && (before?.job?.running || frame.job.number !== before?.job?.number)) {
    say(frame.job.text, frame.job.failed);
    keptUntil = page.inHand === null || page.resting ? 0 : performance.now() + READING_MS;
  } else if (!before || (action !== "look" && performance.now() > keptUntil)) {
    say(frame.verdict ?? WELCOME);
  }
  if (running) pollTimer ??= setTimeout(poll, POLL_MS);
  document.body.dataset.serial = frame.serial;
}

async function poll() {
  const job = await json("job").catch(() => ({}));
  pollTimer = job.running && !ended ? setTimeout(poll, POLL_MS) : null;
  if (job.running) write(byId("progress"), job.text);
  else act("look");
}

async function rest() {
  const { stamp } = page, details = await json("details");
  if (stamp !== page.stamp) return;
  if (details.revision !== page.front.revision) return act("look");
  Object.assign(page, { details, resting: true });
  for (const slider of parts.sliders) slider.rest();
  parts.price.draw();
  parts.dvh.update();
  showFigures(page);
  viewer.rest();
  document.body.dataset.busy = working;
}

function build() {
  return {
    sliders: page.front.sliders.map((_, number) => new Slider(page, number, act)),
    dvh: new Histograms(page, () => viewer.paint()),
    matrix: new Matrix(page, (plan) => act("visit", { plan })),
    price: new Price(page),
    beams: new Beams(page),
    pins: new Pins(page, act, () => parts.dvh.update()),
  };
}

const planInWords = () => `r = ${fixed(page.frame.values.at(-1), 3)} (${page.frame.words})`;
const hotSpot = () => page.frame.hotSpot.words;

async function exportPlan() {
  const file = await (await ask("export", { serial: page.frame.serial })).blob();
  const link = html("a", { href: URL.createObjectURL(file), download: "plan.mat" });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  const where = page.front.out ? `, and written to ${page.front.out}` : "";
  say(`The ${page.front.delivery ? "deliverable " : ""}plan with ${planInWords()} was checked on every voxel, downloaded as plan.mat${where}. ${hotSpot()}`, page.frame.hotSpot.isWarning);
}

async function end(accept) {
  await ask("end", { accept, serial: page.frame.serial });
  ended = true;
  const dialog = byId("ended"), [title, words] = dialog.children;
  title.textContent = accept ? "Plan accepted" : "Cancelled";
  words.textContent = `${accept ? `It has ${planInWords()}. ${hotSpot()}` : "No plan was accepted."} You can close this tab.`;
  dialog.showModal();
}

function addEnlarger(panel) {
  const icon = svg("svg", { viewBox: "0 0 16 16" }, svg("path", { d: "M2 6V2h4M10 2h4v4M14 10v4h-4M6 14H2v-4" }));
  const title = `Enlarge: ${panel.querySelector("h2").firstChild.textContent.trim()}`;
  const click = () => {
    button.ariaPressed = byId("panels").classList.toggle("enlarged", panel.classList.toggle("large"));
  };
  const button = html("button", { class: "enlarge", title, "aria-label": title, "aria-pressed": "false", click }, icon);
  panel.querySelector("h2").after(button);
}

function connect() {
  const { front } = page, on = (id, handler) => byId(id).addEventListener("click", handler);
  byId("sliders").classList.toggle("many", front.sliders.length > 4);
  byId("beams-panel").hidden = byId("panels").classList.toggle("no-beams", !front.beams);
  byId("accept").textContent = front.accept;
  byId("accept").hidden = byId("cancel").hidden = !front.accept;
  byId("export").classList.toggle("primary", !front.accept);
  for (const action of ["undo", "pin", "check", "reoptimize", "stop"]) on(action, () => act(action));
  on("on-relaxed", () => act("switch", { relaxed: true }));
  on("on-projected", () => act("switch", { relaxed: false }));
  on("add", () => act("add", { text: byId("bound").value }));
  byId("bound").addEventListener("keydown", ({ key }) => key === "Enter" && byId("add").click());
  connectDelivery(page, act);
  on("export", () => enqueue(exportPlan));
  on("accept", () => enqueue(() => end(true)));
  on("cancel", () => enqueue(() => end(false)));
  for (const panel of byId("panels").children) addEnlarger(panel);
  addEventListener("keydown", (event) => {
    if (event.key === "Escape") document.querySelector(".large .enlarge")?.click();
    const isUndo = event.key === "z" && (event.ctrlKey || event.metaKey) && !event.shiftKey;
    if (isUndo && !["number", "text"].includes(event.target.type)) act("undo");
  });
}

enqueue(async () => {
  page.front = await json("front");
  viewer = new Viewer(page, () => act("look"));
  connect();
  await send("look");
});
