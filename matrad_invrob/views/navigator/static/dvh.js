// The DVH with its band, the bounds and the pinned plans; and beside it the clustered one.

import { Chart, axis, plain, rem } from "./chart.js";
import { byId, dashes, fixed, html, lineSwatch, svg, unpacked, write, INK, GREY } from "./dom.js";

const SYMBOLS = { upper: "triangle-left", lower: "triangle-right", mean: "diamond-open" };
const PERCENT = 100 / 65535;

// The points of a curve for an SVG path: few, but never more than a pixel or two off.
function points(curve, top, x, y) {
  const found = [], last = curve.length - 1;
  let left = Infinity, high = Infinity;
  for (let k = 0; k <= last; k++) {
    if (curve[k] === curve[k - 1] && curve[k] === curve[k + 1]) continue;
    const across = x((top * k) / last), down = y(PERCENT * curve[k]);
    const turnsFlat = curve[k] === curve[k + 1] && down - high > 0.5, beforeDrop = y(PERCENT * curve[k + 1]) - down > 1;
    if (turnsFlat || beforeDrop || curve[k] === 0 || Math.abs(across - left) + Math.abs(down - high) > 3) {
      [left, high] = [across, down];
      found.push(`${Math.round(10 * across) / 10} ${Math.round(10 * down) / 10}`);
    }
    if (curve[k] === 0) break;
  }
  return found;
}

export class Histograms {
  constructor(page, onToggle) {
    Object.assign(this, { page, onToggle });
    this.charts = [this.chart("dvh", false)];
    if (page.frame.dvh.clustered) {
      byId("clustered").hidden = false;
      this.charts.push(this.chart("clustered", true));
    }
  }

  // While a slider moves, the curves of large structures are those of a sample.
  get dvh() {
    const { resting, details, frame } = this.page;
    return resting && details.revision === frame.revision ? details.dvh : frame.dvh;
  }

  legend() {
    const { front: { structures }, hidden } = this.page;
    if (structures === this.structures) return;
    this.structures = structures;
    byId("legend").replaceChildren(...structures.map(({ name, colour }, number) => {
      const change = ({ target }) => {
        hidden[target.checked ? "delete" : "add"](name);
        this.draw();
        this.onToggle();
      };
      const box = html("input", { type: "checkbox", checked: !hidden.has(name), change });
      return html("label", {}, box, lineSwatch(colour, dashes(number)), html("span", { class: "name" }, name));
    }));
  }

  draw() {
    this.legend();
    this.top = this.dvh.top;
    for (const chart of this.charts) chart.draw();
  }

  update() {
    const { dvh } = this, { values } = this.page.frame;
    const thin = this.page.front.delivery ? "thin: fluence · " : "";
    write(byId("dvh-note"), `${thin}shaded: errors at r = ${fixed(values.at(-1), 3)} · ◄ ► bound · ◇ on a mean`);
    if (dvh.top !== this.top) this.draw();
    else for (const chart of this.charts) chart.paint();
  }

  shown() {
    const all = this.page.front.structures.map((structure, number) => ({ ...structure, number }));
    return all.filter(({ name }) => !this.page.hidden.has(name));
  }

  chart(id, clustered) {
    const chart = new Chart(byId(id), () => this.figure(clustered), () => this.curves(chart, clustered));
    const tip = html("div", { class: "tip", hidden: true });
    chart.box.append(tip);
    chart.box.addEventListener("pointerleave", () => (tip.hidden = true));
    chart.box.addEventListener("pointermove", ({ clientX }) => {
      const { left, width } = chart.box.getBoundingClientRect();
      tip.textContent = chart.ready ? this.readout(chart.scale("xaxis").invert(clientX - left), clustered) : "";
      tip.hidden = !tip.textContent;
      const onRight = clientX - left > width / 2;
      Object.assign(tip.style, { left: onRight ? "4rem" : "", right: onRight ? "" : "1rem" });
    });
    return chart;
  }

  readout(dose, clustered) {
    const { dvh } = this, rows = unpacked(clustered ? dvh.clustered : dvh.curves);
    const last = rows[0].length - 1, k = Math.round((last * dose) / dvh.top);
    if (k < 0 || k > last) return "";
    const volume = (row) => fixed(PERCENT * rows[row][k], 1);
    const lines = this.shown().map(({ name, number: n }) => clustered
      ? `${name}: ${volume(n)} %`
      : `${name}: ${volume(3 * n)} % (${volume(3 * n + 1)} to ${volume(3 * n + 2)})`);
    return [`Volume with at least ${fixed((dvh.top * k) / last, 1)} Gy`, ...lines].join("\n");
  }

  figure(clustered) {
    const { front, hidden } = this.page;
    if (!front.structures.length) return "The protocol names no structure.";
    const marks = front.marks.filter((mark) => !hidden.has(front.structures[mark.structure].name)).reverse();
    const labelsAt = ({ dose, volume }) =>
      marks.filter((mark) => mark.dose === dose && mark.volume === volume).map(({ label }) => plain(label)).join("<br>");
    const colours = marks.map((mark) => front.structures[mark.structure].colour);
    const bounds = {
      x: marks.map((mark) => mark.dose), y: marks.map((mark) => mark.volume),
      mode: "markers", hoverinfo: "text", hovertext: marks.map(labelsAt),
      marker: {
        symbol: marks.map((mark) => SYMBOLS[mark.kind]), size: rem(), color: colours,
        line: { color: INK, width: 1 },
      },
    };
    const shapes = marks.filter((mark) => mark.volume % 100 === 0).map(({ dose }) => ({
      type: "line", x0: dose, x1: dose, y0: 0, y1: 100, layer: "below", line: { color: GREY, width: 0.6 },
    }));
    const whose = this.charts.length === 1 ? "Dose" : clustered ? "Clustered dose" : "True voxel dose";
    const layout = {
      margin: { l: 3.6 * rem(), r: 6, t: 4, b: 2.8 * rem() }, shapes, hovermode: "closest",
      xaxis: axis([0, this.top], `${whose} (Gy)`), yaxis: axis([-4, 104], "Volume (%)"),
    };
    return { data: [bounds], layout };
  }

  curves(chart, clustered) {
    const { front, compared } = this.page, x = chart.scale("xaxis"), y = chart.scale("yaxis");
    const stride = clustered ? 1 : 3, bands = [], lines = [];
    const rowsOf = (dvh) => unpacked(clustered ? dvh.clustered : dvh.curves);
    const others = front.delivery ? [...front.pins, { name: "", dvh: front.delivery.dvh }] : front.pins;
    for (const [place, { name, dvh }] of others.entries()) {
      if (name && !compared.has(name)) continue;
      const rows = rowsOf(dvh);
      for (const { colour, number } of this.shown()) {
        const curve = rows[stride * number];
        const d = `M${points(curve, dvh.top, x, y).join("L")}`;
        lines.push(svg("path", { class: name ? "pinned" : "fluence", d, fill: "none", stroke: colour, "stroke-width": 1 }));
        const volume = 8 + 7 * place + 3 * (number % 4), k = curve.findIndex((code) => PERCENT * code < volume);
        const at = { x: x((dvh.top * k) / (curve.length - 1)), y: y(volume), dy: "0.35em", "text-anchor": "middle" };
        const ink = { "font-size": 10, "font-weight": 700, stroke: "#fff", "stroke-width": 3, "paint-order": "stroke" };
        lines.push(svg("text", { ...at, ...ink }, name));
      }
    }
    const rows = rowsOf(this.dvh), path = (row) => points(rows[row], this.dvh.top, x, y);
    for (const { colour, number } of this.shown()) {
      if (!clustered) {
        const d = `M${path(3 * number + 1).join("L")}L${path(3 * number + 2).reverse().join("L")}Z`;
        bands.push(svg("path", { class: "band", d, fill: colour, "fill-opacity": 0.25 }));
      }
      const pen = { fill: "none", stroke: colour, "stroke-width": 2, "stroke-dasharray": dashes(number) };
      lines.push(svg("path", { class: "curve", d: `M${path(stride * number).join("L")}`, ...pen }));
    }
    const area = { x: x.start, y: y.end, width: x.end - x.start, height: y.start - y.end };
    return [svg("svg", { ...area, viewBox: Object.values(area).join(" ") }, ...bands, ...lines)];
  }
}
