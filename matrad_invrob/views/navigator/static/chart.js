// Plotly draws the axes and what seldom changes. What follows a slider lies in an SVG above it,
// which is far quicker to redraw.

import { html, svg, INK } from "./dom.js";

const CONFIG = { displayModeBar: false, doubleClick: "reset", showTips: false };

// Plotly reads some HTML in its labels.
export const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export function axis(range, title, more = {}) {
  return {
    range, title: { text: plain(title), standoff: 4, font: { size: 0.92 * rem() } }, automargin: false, zeroline: false,
    gridcolor: "#e9edf1", showline: true, linecolor: "#b4bec9", ...more,
  };
}

export function padded(low, high, share = 0.07) {
  const room = share * (high - low) || Math.max(0.01, 0.01 * Math.abs(high));
  return [low - room, high + room];
}

export class Chart {
  // figure(width, height) gives { data, layout }, or a sentence that says why there is none.
  // live() gives the SVG elements above it.
  constructor(box, figure, live) {
    Object.assign(this, { box, figure, live, plot: html("div"), overlay: svg("svg") });
    this.note = html("p", { class: "hint", hidden: true });
    box.append(this.plot, this.overlay, this.note);
    new ResizeObserver(() => {
      if (this.size && this.size !== `${box.clientWidth} ${box.clientHeight}`) this.draw();
    }).observe(box);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.box;
    this.size = `${width} ${height}`;
    if (!width || !height) return;
    const figure = this.figure(width, height);
    this.ready = typeof figure !== "string";
    this.note.hidden = this.ready;
    this.plot.hidden = !this.ready;
    if (this.ready) {
      const font = { family: getComputedStyle(this.box).fontFamily, size: 0.87 * rem(), color: INK };
      const hoverlabel = { font, bgcolor: "#fff", align: "left" };
      const shared = { width, height, font, hoverlabel, showlegend: false, uirevision: "kept" };
      const isFirst = !this.plot.on;
      Plotly.react(this.plot, figure.data, { ...shared, ...figure.layout }, CONFIG);
      if (isFirst) {
        this.plot.on("plotly_relayout", () => this.paint());
        this.plot.on("plotly_click", ({ points }) => this.onClick?.(points[0]));
      }
    } else {
      this.note.textContent = figure;
    }
    this.paint();
  }

  paint() {
    this.overlay.replaceChildren(...(this.ready ? this.live() : []));
  }

  // A function from values to pixels, with the pixels at the ends of the axis, and its inverse.
  scale(name) {
    const { width, height, margin, [name]: { range: [low, high], domain = [0, 1] } } = this.plot.layout;
    const [start, end] = domain.map((share) => name[0] === "x"
      ? margin.l + share * (width - margin.l - margin.r)
      : height - margin.b - share * (height - margin.t - margin.b));
    const slope = (end - start) / (high - low);
    const invert = (pixel) => low + (pixel - start) / slope;
    return Object.assign((value) => start + slope * (value - low), { start, end, invert });
  }
}
