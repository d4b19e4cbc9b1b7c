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
const POLL_MS = 300, IDLE_MS = 1000; // between two questions to the server, while it solves and while not
const READING_MS = 6000; // for a solver's answer that comes in the middle of a drag
// These would take a plan that does not keep what the user has typed.
const GUARDED = ["pin", "check", "reoptimize", "deliver"];

// What all parts read: the server's three messages, and what the user chose to see.
const page = { front: null, frame: null, details: null, hidden: new Set(), compared: new Set() };
const queue = [];
let parts, viewer, restTimer, keptUntil = 0, ended = false, working = false;

class Refusal extends Error {}

async function ask(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, body && post).catch(() => null);
  showOnline(Boolean(response));
  if (!response) throw new Refusal("The navigator does not answer.");
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Refusal(error ?? `The navigator could not do that (status ${response.status}). See its terminal.`);
}

const json = async (path, body) => (await ask(path, body)).json();

function showOnline(isOnline) {
  if (ended || byId("offline").hidden === isOnline) return;
  byId("offline").hidden = isOnline;
  for (const part of document.querySelectorAll("main, nav")) part.inert = !isOnline;
  byId("job").hidden = true;
  if (isOnline) act("look");
}

function refuseWhileTyped() {
  if (page.refusal) throw new Refusal(`${page.refusal.words} Correct that field or empty it first.`);
}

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
    if (GUARDED.includes(action)) refuseWhileTyped();
    frame = await json("act", { action, stamp: before?.stamp, ...details, ...view });
    if (action !== "look") page.refusal = null;
  } catch (error) {
    refusal = error;
    if (action === "bound") page.refusal = { slider: details.slider, words: error.message };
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
  const isOthers = (action === "look" || refusal) && frame.stamp !== before?.stamp;
  if (isOthers) Object.assign(page, { resting: false, inHand: null });
  page.frame = frame;
  parts ??= build();
  if (revised || !before) draw();
  show(action !== "look" || isOthers, before);
  if (refusal) throw refusal;
}

function draw() {
  const { front } = page;
  byId("summary").textContent = [front.case, front.summary].filter(Boolean).join(" · ");
  byId("rests-on").textContent = front.restsOn;
  byId("fronts").hidden = !front.relaxedPlans;
  if (front.added.join() !== page.added) byId("bound").value = "";
  page.added = front.added.join();
  byId("bound").placeholder = `such as ${front.example}`;
  byId("others").replaceChildren(new Option("Show another structure…", ""), ...front.others.map((name) => new Option(name, name)));
  byId("others").hidden = !front.others.length;
  showAdded(page, act);
  showPrices(page);
  showDelivery(page);
  for (const part of [...parts.sliders, parts.dvh, parts.matrix, parts.pins, viewer]) part.draw();
}

function show(hasChanged, before) {
  const { frame } = page, running = Boolean(frame.job?.running);
  for (const part of [...parts.sliders, parts.dvh, parts.pins, parts.beams, viewer]) part.update();
  parts.matrix.paint();
  showGoals(page);
  byId("undo").disabled = !frame.canUndo;
  byId(frame.rRelaxed === null ? "on-projected" : "on-relaxed").checked = true;
  for (const id of ["check", "reoptimize", "add", "deliver"]) byId(id).ariaDisabled = running;
  byId("job").hidden = !running;
  if (running) write(byId("progress"), frame.job.text);
  const hasEnded = !running && frame.job && (before?.job?.running || frame.job.number !== before?.job?.number);
  const isDragged = page.inHand !== null && page.inHand !== undefined && !page.resting;
  if (hasEnded && (frame.job.isCurrent || isDragged || frame.job.failed && before)) {
    say(frame.job.text, frame.job.failed);
    keptUntil = isDragged ? performance.now() + READING_MS : 0;
  } else if (hasChanged && (frame.remark || performance.now() > keptUntil)) {
    say(frame.remark || frame.verdict || page.front.welcome);
  }
  document.body.dataset.serial = frame.serial;
  if (!before || (running && !before.job?.running)) wait();
}

// Keeps the page in step with the solver and with other tabs, and finds out when the server is gone.
async function poll() {
  const { frame } = page, job = await json("job").catch(() => null);
  if (ended) return;
  const isBehind = job && (job.stamp !== frame.stamp || job.running !== Boolean(frame.job?.running) || job.number !== frame.job?.number);
  if (isBehind && !working && frame === page.frame) act("look");
  else if (job?.running) write(byId("progress"), job.text);
  wait();
}

function wait() {
  clearTimeout(page.pollTimer);
  page.pollTimer = setTimeout(poll, page.frame.job?.running ? POLL_MS : IDLE_MS);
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
    pins: new Pins(page, act, () => {
      parts.dvh.update();
      showGoals(page);
    }),
  };
}

const planInWords = () => `r = ${fixed(page.frame.values.at(-1), 3)} (${page.frame.words})`;
const hotSpot = () => page.frame.hotSpot.words;

async function exportPlan() {
  refuseWhileTyped();
  const answer = await ask("export", { serial: page.frame.serial }), file = await answer.blob();
  const failure = answer.headers.get("X-Not-Written");
  const link = html("a", { href: URL.createObjectURL(file), download: "plan.mat" });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  const where = failure ? `, but not written: ${decodeURIComponent(failure).replace(/\.$/, "")}`
    : page.front.out ? `, and written to ${page.front.out}` : "";
  say(`The ${page.front.delivery ? "deliverable " : ""}plan with ${planInWords()} was checked on every voxel, downloaded as plan.mat${where}. ${hotSpot()}`, Boolean(failure) || page.frame.hotSpot.isWarning);
}

async function end(accept) {
  if (accept) refuseWhileTyped();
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
  byId("others").addEventListener("change", ({ target }) => act("show", { structure: target.value }));
  connectDelivery(page, act);
  on("export", () => enqueue(exportPlan));
  on("accept", () => enqueue(() => end(true)));
  on("cancel", () => enqueue(() => end(false)));
  for (const panel of byId("panels").children) addEnlarger(panel);
  addEventListener("keydown", (event) => {
    if (event.key === "Escape") document.querySelector(".large .enlarge")?.click();
    const isUndo = event.key === "z" && (event.ctrlKey || event.metaKey) && !event.shiftKey;
    if (isUndo && event.target.type !== "text") act("undo");
  });
}

enqueue(async () => {
  page.front = await json("front");
  viewer = new Viewer(page, () => act("look"), (place) => json(`reading?${new URLSearchParams(place)}`));
  connect();
  await send("look");
});
