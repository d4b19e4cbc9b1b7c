// The goals, the dose figures and the pinned plans.

import { byId, decimals, fixed, html } from "./dom.js";

const head = (cells) => html("thead", {}, html("tr", {}, ...cells.map((cell) => html("th", { scope: "col" }, cell))));

const row = ([first, ...cells], attributes = {}) =>
  html("tr", attributes, html("th", { scope: "row" }, first), ...cells.map((cell) => html("td", {}, cell)));

export function showGoals({ frame: { goals, values } }) {
  const limit = goals.find((goal) => goal.limiting);
  const stopsHere = limit && limit.holds_up_to - values.at(-1) < 1e-3;
  byId("limit").textContent = !limit ? "Every bound holds up to r = 1."
    : stopsHere ? `▸ ${limit.label} limits r.`
    : `▸ ${limit.label} would limit r first; a higher r costs an objective.`;
  byId("goals").hidden = !goals.length;
  byId("goals").replaceChildren(
    head(["Bound", "Nominal", "Worst", "Margin", "Up to r"]),
    html("tbody", {}, ...goals.map((goal) => row([
      `${goal.limiting ? "▸ " : ""}${goal.label}${goal.true_value ? ` (${goal.true_value})` : ""}`,
      fixed(goal.nominal), fixed(goal.worst), fixed(goal.margin),
      goal.holds_up_to === null ? "missed" : fixed(goal.holds_up_to, 3),
    ], { class: goal.limiting && "limiting" }))));
}

export function showFigures({ front, details: { indicators } }) {
  const names = ["Dmean", "Dmin", "D98", "D95", "D2", "Dmax"];
  byId("figures").replaceChildren(
    head(["Nominal", ...names]),
    html("tbody", {}, ...front.structures.map(({ name }, k) => row([name, ...names.map((figure) => fixed(indicators[k][figure], 1))]))));
}

export class Pins {
  constructor(page, act, onCompare) {
    Object.assign(this, { page, act, onCompare, known: new Set() });
  }

  draw() {
    const { front: { pins, sliders }, compared } = this.page, box = byId("pins");
    for (const { name } of pins) if (!this.known.has(name)) compared.add(name);
    this.known = new Set(pins.map(({ name }) => name));
    const hadFocus = box.contains(document.activeElement);
    this.rows = sliders.map(({ name }, number) => row([name, "", ...pins.map(({ values }) => this.text(number, values))]));
    const button = (action, words, sign) => ({ name }) =>
      html("button", { "aria-label": `${words} ${name}`, title: `${words} ${name}`, click: () => this.act(action, { pin: name }) }, sign ?? name);
    const inHistogram = ({ name }) => html("input", {
      type: "checkbox", checked: compared.has(name), "aria-label": `Show ${name} in the DVH`,
      change: ({ target }) => {
        compared[target.checked ? "add" : "delete"](name);
        this.onCompare();
      },
    });
    box.replaceChildren(pins.length
      ? html("table", {}, head(["", "Now", ...pins.map(button("recall", "Go to"))]), html("tbody", {}, ...this.rows,
        row(["In the DVH", "", ...pins.map(inHistogram)]), row(["Remove", "", ...pins.map(button("unpin", "Remove", "×"))])))
      : html("p", { class: "hint" }, "Pin a plan to compare others with it: here, in the DVH and among the trade-offs."));
    if (hadFocus) byId("pin").focus();
  }

  update() {
    this.rows.forEach(({ cells }, number) => (cells[1].textContent = this.text(number, this.page.frame.values)));
  }

  text(number, values) {
    return fixed(values[number], number === values.length - 1 ? 3 : decimals(this.page.front.sliders[number]));
  }
}
