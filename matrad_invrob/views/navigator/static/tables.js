// The goals, the dose figures, the added bounds, the prices and the pinned plans.

import { byId, decimals, fixed, html, write } from "./dom.js";

export const head = (cells) => html("thead", {}, html("tr", {}, ...cells.map((cell) => html("th", { scope: "col" }, cell))));

export const row = ([first, ...cells]) =>
  html("tr", {}, html("th", { scope: "row" }, first), ...cells.map((cell) => html("td", {}, cell)));

export function showGoals({ front, compared, frame: { goals, values, hotSpot } }) {
  write(byId("hot-spot"), hotSpot.words);
  byId("hot-spot").classList.toggle("warning", hotSpot.isWarning);
  const limit = goals.find((goal) => goal.limiting);
  const tight = goals.filter((goal) => goal.obstacle === null && goal.holds_up_to < Math.min(1, values.at(-1) + 5e-4)).length;
  const words = !front.hasR ? ""
    : !goals.length ? "No bound: r acts through the objectives."
    : !limit ? `Every bound holds up to r = 1${values.at(-1) < 1 ? ", but a higher r costs an objective" : ""}.`
    : tight ? `▸ ${limit.label} limits r${tight > 1 ? `, with ${tight - 1} more` : ""}.`
    : `▸ ${limit.label} would limit r first; a higher r costs an objective.`;
  write(byId("limit"), words);
  const table = byId("goals"), pins = front.pins.filter(({ name }) => compared.has(name));
  const ofR = (...cells) => (front.hasR ? cells : []);
  const heads = ["Bound", "Nominal", ...ofR("Worst"), ...pins.map(({ name }) => `${front.hasR ? "Worst in" : "In"} ${name}`), "Margin", ...ofR("Up to r")];
  if (table.dataset.layout !== [goals.length, ...heads].join()) {
    table.dataset.layout = [goals.length, ...heads].join();
    table.replaceChildren(...(goals.length ? [head(heads), html("tbody", {}, ...goals.map(() => row(heads)))] : []));
  }
  goals.forEach((goal, number) => {
    const line = table.rows[number + 1];
    line.classList.toggle("limiting", goal.limiting);
    [
      `${goal.limiting ? "▸ " : ""}${goal.label}${goal.rank ? ` (rank ${goal.rank})` : ""}${goal.stand_in ? ` (kept through ${goal.stand_in})` : ""}`,
      goal.texts[0], ...ofR(goal.texts[1]), ...pins.map((pin) => pin.goals[goal.label] ?? "–"),
      fixed(goal.margin), ...ofR(goal.holds_up_to === null ? "none" : fixed(goal.holds_up_to, 3)),
    ].forEach((text, column) => write(line.cells[column], text));
  });
}

export function showFigures({ front, details: { indicators, scorecard, notes } }) {
  byId("notes").replaceChildren(...notes.map((words) => html("p", {}, words)));
  byId("verdicts").replaceChildren(
    ...scorecard.warnings.map((words) => html("p", { class: "warning" }, words)),
    ...scorecard.lines.map((words) => html("p", {}, words)));
  byId("scorecard").replaceChildren(...scorecard.tables.map(({ heads, rows }) =>
    html("table", {}, head(heads), html("tbody", {}, ...rows.map(row)))));
  const names = ["Dmean", "Dmin", "D98", "D95", "D2", "Dmax"];
  byId("figures").replaceChildren(
    head(["Nominal", ...names]),
    html("tbody", {}, ...front.structures.map(({ name }, k) => row([name, ...names.map((figure) => fixed(indicators[k][figure], 1))]))));
}

export function showAdded({ front }, act) {
  const box = byId("added"), hadFocus = box.contains(document.activeElement);
  box.replaceChildren(...front.added.map((label) => html("li", {}, html("span", {}, label),
    html("button", { "aria-label": `Remove ${label}`, title: "Remove", click: () => act("remove", { label }) }, "×"))));
  if (hadFocus) byId("bound").focus();
}

export function showPrices({ front: { price } }) {
  const views = byId("price-views"), own = byId("price-own");
  if (!price || views.hidden) byId(price ? "price-own" : "price-here").checked = true;
  views.hidden = !price;
  views.onchange = () => {
    byId("price").hidden = byId("price-key").hidden = own.checked;
    byId("own-prices").hidden = !own.checked;
  };
  views.onchange();
  if (!price) return;
  const pair = ([none, full]) => html("span", {}, fixed(none), html("small", {}, fixed(full)));
  byId("verdict").textContent = price.verdict;
  byId("price-table").replaceChildren(
    head(["Made for r =", ...price.levels.map(String)]),
    html("tbody", {}, ...Object.entries(price.figures).map(([name, pairs]) => row([name, ...pairs.map(pair)]))));
  byId("price-note").textContent = `Each figure with no error and, below it, at r = 1, which ${price.error}.`;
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
      type: "checkbox", checked: compared.has(name), "aria-label": `Show ${name} in the DVH and the scorecard`,
      change: ({ target }) => {
        compared[target.checked ? "add" : "delete"](name);
        this.onCompare();
      },
    });
    box.replaceChildren(pins.length
      ? html("table", {}, head(["", "Now", ...pins.map(button("recall", "Go to"))]), html("tbody", {}, ...this.rows,
        row(["Compare", "", ...pins.map(inHistogram)]), row(["Remove", "", ...pins.map(button("unpin", "Remove", "×"))])))
      : html("p", { class: "hint" }, "Pin a plan to compare others with it: here, in the DVH and among the trade-offs."));
    if (hadFocus) byId("pin").focus();
  }

  update() {
    this.rows.forEach(({ cells }, number) => write(cells[1], this.text(number, this.page.frame.values)));
  }

  text(number, values) {
    return fixed(values[number], number === values.length - 1 ? 3 : decimals(this.page.front.sliders[number]));
  }
}
