// The matrix of pairwise projections, and the price of robustness.

import { Chart, axis, padded, plain, rem } from "./chart.js";
import { byId, dashes, fixed, html, joined, lineSwatch, sliderText, svg, BLUE, GREY, INK, RED } from "./dom.js";

const LINES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56b4e9", "#5d3a9b", "#444"];
const PALE_RED = "#e08a8a";

const shortened = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

const dot = (x, y) => svg("circle", { class: "current", cx: x, cy: y, r: 5, fill: BLUE, stroke: "#fff", "stroke-width": 1.5 });
const diamond = (x, y) => svg("path", { class: "relaxed", d: `M${x} ${y - 7}l7 7l-7 7l-7-7Z`, fill: RED, stroke: "#fff" });

export class Matrix extends Chart {
  constructor(page, visit) {
    super(byId("matrix"), (width, height) => this.cells(width, height), () => this.points());
    this.page = page;
    this.onClick = ({ customdata }) => customdata !== undefined && visit(customdata);
    this.pairs = page.front.sliders.flatMap((_, row) =>
      Array.from({ length: row }, (_, column) => ({ row, column })));
    this.pairs.forEach((pair, k) => (pair.id = k ? String(k + 1) : ""));
  }

  draw() {
    const keys = this.page.front.relaxedPlans
      ? [["+", PALE_RED, "relaxed"], ["○", GREY, "projected"], ["◆", RED, "this point"], ["●", BLUE, "its projection"]]
      : [["○", GREY, "stored plan (click to go there)"], ["●", BLUE, "this plan"]];
    byId("matrix-key").replaceChildren(...(this.pairs.length ? keys : []).map(([sign, colour, words]) =>
      html("span", {}, html("b", { style: `color: ${colour}` }, sign), words)));
    super.draw();
  }

  cells(width, height) {
    const { front } = this.page, count = front.sliders.length - 1, unit = rem();
    if (!count) return "With no objective, there is nothing to trade.";
    // Names that do not fit along the axes go on the diagonal.
    const roomy = Math.min(width, height) / count > 8.5 * unit;
    const margin = { l: (roomy ? 4 : 3) * unit, r: 4, t: roomy ? 4 : 1.3 * unit, b: (roomy ? 2.8 : 1.5) * unit };
    const layout = { margin, hovermode: "closest", dragmode: false, annotations: [] }, data = [];
    const domain = (place) => [place / count, (place + 1) / count - (count > 1 ? 0.02 : 0)];
    const label = (number, letters) => (number === count ? "r" : `${shortened(front.sliders[number].name, letters)}${inBrackets(front.sliders[number].unit)}`);
    const scale = (number, outer, pixels, more) => {
      const { low, high } = front.sliders[number], letters = Math.floor(pixels / (0.55 * unit)) - 5;
      return axis(padded(low, high, 0.1), roomy && outer ? label(number, letters) : "", {
        showticklabels: outer && pixels > 3.5 * unit, nticks: Math.max(2, Math.floor(pixels / (2.2 * unit))), tickangle: 0,
        tickfont: { size: (roomy ? 0.87 : 0.72) * unit }, mirror: true, fixedrange: true, ...more,
      });
    };
    const describe = (title, values) => [title, ...values.map((value, number) =>
      `${plain(front.sliders[number].name)}: ${sliderText(front, number, value)}`)].join("<br>");
    const stored = (plans, title) => plans[0].map((_, p) => describe(`${title} ${p + 1}`, plans.map((row) => row[p])));
    const layers = [
      [front.relaxedPlans, "Relaxed point", { symbol: "cross-thin-open", color: PALE_RED }],
      [front.plans, "Plan", { symbol: "circle-open", color: GREY }],
    ].filter(([plans]) => plans).map(([plans, title, marker]) => [plans, stored(plans, title), marker]);

    for (const { row, column, id } of this.pairs) {
      layout[`xaxis${id}`] = scale(column, row === count, width / count, { domain: domain(column), anchor: `y${id}` });
      layout[`yaxis${id}`] = scale(row, column === 0, height / count, { domain: domain(count - row), anchor: `x${id}` });
      for (const [plans, hovertext, marker] of layers) {
        data.push({
          x: plans[column], y: plans[row], xaxis: `x${id}`, yaxis: `y${id}`, mode: "markers", hoverinfo: "text",
          hovertext, customdata: hovertext.map((_, p) => p), marker: { ...marker, size: roomy ? 6 : 3.5, line: { width: 1 } },
        });
      }
    }
    for (let number = 0; number < count && !roomy; number++) {
      const letters = Math.floor((width - margin.l) * (1 - number / count) / (0.48 * unit));
      layout.annotations.push({
        text: `${number ? "↕ left, " : ""}↔ below: ${plain(shortened(front.sliders[number].name, Math.max(letters - 14, 6)))}`, showarrow: false, font: { size: 0.8 * unit },
        xref: "paper", yref: "paper", x: number / count, y: 1 - number / count - 0.02, xanchor: "left", yanchor: "bottom",
      });
    }
    if (!roomy) layout[`yaxis${this.pairs.at(-count).id}`].title.text = "r";
    return { data, layout };
  }

  points() {
    const { frame: { values, rRelaxed, thumbs }, front } = this.page;
    const relaxed = [...thumbs.slice(0, -1), rRelaxed];
    return this.pairs.flatMap(({ row, column, id }) => {
      const x = this.scale(`xaxis${id}`), y = this.scale(`yaxis${id}`);
      const at = (plan) => [x(plan[column]), y(plan[row])];
      const drawn = joined(front.pins.map(({ name, values }) => ({ name, at: at(values) })), 12).map(({ name, at: [left, top] }) =>
        svg("text", { x: left, y: top, dy: "0.35em", "text-anchor": "middle", "font-weight": 700, fill: INK }, name));
      if (rRelaxed !== null) {
        const d = `M${at(relaxed)}L${at(values)}`;
        drawn.push(svg("path", { d, stroke: INK, "stroke-dasharray": "3 2" }), diamond(...at(relaxed)));
      }
      return [...drawn, dot(...at(values))];
    });
  }
}

export class Price extends Chart {
  constructor(page) {
    super(byId("price"), () => this.curves(), () => this.here());
    this.page = page;
    byId("price-key").append(...page.front.sliders.slice(0, -1).map(({ name }, number) =>
      html("span", {}, lineSwatch(LINES[number % LINES.length], dashes(number)), html("span", { class: "name" }, name))));
  }

  curves() {
    const { front, frame, details: { price } } = this.page;
    if (!front.hasR) return "No error is stated, so there is no r.";
    if (!price.losses.length) return "With no objective, robustness costs nothing.";
    if (price.levels.length < 2) return "No other r is in reach.";
    const data = price.losses.map((losses, number) => ({
      x: price.levels, y: losses, mode: "lines", hoverinfo: "text",
      line: { color: LINES[number % LINES.length], width: 2, dash: dashes(number).map((n) => `${n}px`).join() || "solid" },
      hovertext: losses.map((loss, k) => {
        const change = `${loss < 0 ? "gains" : "loses"} ${fixed(Math.abs(loss))} ${front.sliders[number].unit}`;
        return `${plain(front.sliders[number].name)} ${change}<br>r = ${fixed(price.levels[k])}: ${plain(price.words[k])}`;
      }),
    }));
    const all = price.losses.flat(), fixedrange = true;
    const layout = {
      margin: { l: 4.2 * rem(), r: 6, t: 4, b: 2.8 * rem() }, hovermode: "closest", dragmode: false,
      xaxis: axis(padded(0, front.sliders.at(-1).high, 0.04), frame.rRelaxed === null ? "r" : "relaxed r", { fixedrange }),
      yaxis: axis(padded(Math.min(-0.005, ...all), Math.max(0.005, ...all)), `Loss against this plan${inBrackets(sharedUnit(front))}`, {
        fixedrange, zeroline: true, zerolinecolor: GREY,
      }),
    };
    return { data, layout };
  }

  here() {
    const { thumbs, rRelaxed } = this.page.frame;
    return [(rRelaxed === null ? dot : diamond)(this.scale("xaxis")(thumbs.at(-1)), this.scale("yaxis")(0))];
  }
}

function inBrackets(unit) {
  return unit ? ` (${unit})` : "";
}

function sharedUnit(front) {
  const units = new Set(front.sliders.slice(0, -1).map(({ unit }) => unit));
  return units.size === 1 ? [...units][0] : "";
}
