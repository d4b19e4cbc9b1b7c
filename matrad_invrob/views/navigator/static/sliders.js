// A slider for each objective and for r. The thumb is the wish; the pointer below it is the plan.

import { byId, clamp, decimals, fixed, html, joined, sliderText, write } from "./dom.js";

const KEY_STEPS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10 };
const PAUSE_MS = 800; // between two key presses that are undone one by one

export class Slider {
  constructor(page, number, act) {
    Object.assign(this, { page, number, act, isLevel: number === page.front.sliders.length - 1 });
    const { minimize } = this.own, name = this.isLevel ? "Robustness r" : this.own.name;
    const part = (kind, tag = "div") => html(tag, { class: kind });
    this.parts = {
      reach: part("in-reach"), barred: part("barred"), actual: part("actual"), pins: part("pins"),
      value: part("value", "span"), range: part("reach", "span"), words: part("words", "p"), relaxed: part("relaxed-value", "p"),
    };
    this.input = html("input", {
      type: "range", step: "any", id: `slider-${number}`,
      input: () => this.wish(this.input.valueAsNumber, this.step / (this.span < 80 * this.step ? 10 : 1)),
      keydown: (event) => this.press(event),
      pointerdown: () => Object.assign(this, { held: true, gesture: Math.random() }),
    });
    for (const type of ["pointerup", "pointercancel"]) {
      addEventListener(type, () => {
        if (!this.held) return;
        this.held = false;
        this.rest();
      });
    }
    const side = minimize ? "at most" : "at least";
    this.bound = html("input", {
      type: "text", inputmode: "decimal", maxlength: 40, "aria-label": `${name} ${side}`,
      change: () => act("bound", { slider: number, value: this.bound.value.trim() || null }),
    });
    this.lock = html("input", {
      type: "checkbox", "aria-label": `Lock ${name}`, change: () => act("lock", { slider: number, on: this.lock.checked }),
    });
    const { reach, barred, actual, pins, value, range, words, relaxed } = this.parts;
    this.box = html("div", { class: "slider" },
      html("div", { class: "row" },
        html("label", { class: "name", for: this.input.id, title: name }, name),
        html("small", { class: "sense" }, minimize ? "◂ better" : "better ▸"), value),
      html("p", { class: "meaning" }, page.front.meanings[number] ?? ""),
      html("div", { class: "track" }, part("rail"), reach, barred, actual, pins, this.input),
      html("div", { class: "row wishes" }, range, html("label", {}, side, this.bound), html("label", {}, this.lock, "lock")),
      ...(this.isLevel ? [words, relaxed] : this.goals())); // last, so that a longer text cannot shift the track
    this.box.hidden = this.isLevel && !page.front.hasR;
    byId("sliders").append(this.box);
  }

  goals() {
    const goals = this.page.front.sums[this.number];
    const summary = html("summary", {}, `${goals.length} goal${goals.length > 1 ? "s" : ""}`);
    return goals.length ? [html("details", {}, summary, html("ul", {}, ...goals.map((goal) => html("li", {}, goal))))] : [];
  }

  get own() { return this.page.front.sliders[this.number]; }
  get span() { return this.own.high - this.own.low; }
  get step() { return 10 ** Math.floor(Math.log10(this.span / 30)); }

  percent(value) {
    return this.span > 0 ? clamp((100 * (value - this.own.low)) / this.span, 0, 100) : 0;
  }

  cover(part, from, to) {
    Object.assign(part.style, { left: `${this.percent(from)}%`, right: `${100 - this.percent(to)}%` });
  }

  press(event) {
    if (!(event.key in KEY_STEPS) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    const step = this.step / (event.shiftKey ? 10 : 1);
    this.wish(this.input.valueAsNumber + KEY_STEPS[event.key] * step, step);
  }

  wish(value, grid) {
    const { low, high } = this.own, now = performance.now();
    const inside = Math.min(value - low, high - value) > 1e-6 * this.span;
    const wished = clamp(inside ? Math.round(value / grid) * grid : value, low, high);
    if (!this.held && !(now - this.last < PAUSE_MS)) this.gesture = Math.random();
    this.last = now;
    this.input.value = wished;
    this.act("move", { slider: this.number, value: wished, gesture: this.gesture });
  }

  draw() {
    const { low, high } = this.own;
    Object.assign(this.input, { min: low, max: high });
    const places = this.page.front.pins.map(({ name, values }) => ({ name, at: [this.percent(values[this.number])] }));
    this.parts.pins.replaceChildren(...joined(places, 4).map(({ name, at }) => html("span", { style: `left: ${at}%` }, name)));
  }

  update() {
    const { front, frame, inHand } = this.page, { number, parts, own } = this;
    const value = frame.values[number], bound = frame.bounds[number], text = sliderText(front, number, value);
    if (inHand !== number) this.input.value = frame.thumbs[number];
    this.input.disabled = frame.locked[number] || !(this.span > 0);
    this.input.setAttribute("aria-valuetext", this.isLevel ? `${text}, ${frame.words}` : text);
    this.lock.checked = frame.locked[number];
    const isRefused = this.page.refusal?.slider === number, wasRefused = this.bound.ariaInvalid === "true";
    const isTyping = document.activeElement === this.bound && this.shownBound === bound && !wasRefused;
    if (!isRefused && !isTyping) this.bound.value = bound ?? "";
    this.bound.ariaInvalid = isRefused;
    this.shownBound = bound;
    this.box.classList.toggle("relaxed", frame.rRelaxed !== null);
    write(parts.value, text);
    parts.value.dataset.value = value;
    parts.actual.style.left = `${this.percent(value)}%`;
    parts.barred.hidden = bound === null;
    this.cover(parts.barred, ...(own.minimize ? [bound, own.high] : [own.low, bound]));
    write(parts.words, frame.words.replace(/ (?=%|mm)/g, "\u00a0"));
    write(parts.relaxed, frame.rRelaxed === null ? "" : `◆ projected from a relaxed r of ${fixed(frame.rRelaxed, 3)}`);
  }

  // Once all is still, show what is in reach, and bring the thumb back into that.
  rest() {
    if (!this.page.resting) return;
    const [low, high] = this.page.details.reach[this.number], digits = this.isLevel ? 2 : decimals(this.own);
    const ends = [low, high].map((end) => fixed(end, digits));
    this.cover(this.parts.reach, low, high);
    this.parts.range.textContent = ends[0] === ends[1] ? `held at ${ends[0]}` : `reach ${ends.join(" – ")}`;
    if (!this.held) this.input.value = clamp(this.input.valueAsNumber, low, high);
  }
}
