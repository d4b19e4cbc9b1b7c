// Each beam's fluence or spots, in its eye view and on one scale.

import { rem } from "./chart.js";
import { byId, fixed, unpacked, write, BLUE, GREY, INK } from "./dom.js";
import { rampColour } from "./ramp.js";

// The lowest weights fade to black, so that a closed beamlet and a nearly closed one look alike.
const SHADES = Array.from({ length: 64 }, (_, k) => `rgb(${rampColour(k / 63).map((channel) => channel * Math.min(1, k / 8))})`);
const NO_SPOT = "#c9d0d9";
const LAYERS = 0.6; // the width of the weights by energy, in widths of a map

export class Beams {
  constructor(page) {
    Object.assign(this, { page, canvas: byId("beams"), cells: [] });
    new ResizeObserver(([{ contentRect: { width, height } }]) => {
      this.size = [width, height];
      this.draw();
    }).observe(this.canvas.parentElement);
    this.canvas.addEventListener("pointermove", (event) => this.readout(event));
    this.canvas.addEventListener("pointerleave", () => this.note());
  }

  // The number of columns at which the maps are largest.
  arrange(width, height, unit) {
    const { maps, field: [left, right, bottom, top] } = this.page.front.beams;
    const wide = (right - left) * (maps.some(({ energies }) => energies.length) ? 1 + LAYERS : 1);
    const options = maps.map((_, k) => {
      const columns = k + 1, rows = Math.ceil(maps.length / columns), room = [width / columns, height / rows];
      return { columns, room, zoom: Math.min((room[0] - unit) / wide, (room[1] - 1.5 * unit) / (top - bottom)) };
    });
    const { columns, room, zoom } = options.reduce((best, own) => (own.zoom > best.zoom ? own : best));
    this.zoom = Math.max(zoom, 0.01);
    this.cells = maps.map((map, k) => {
      const x = (k % columns) * room[0] + (room[0] - this.zoom * wide) / 2, y = Math.floor(k / columns) * room[1] + 1.3 * unit;
      const box = [x, y, this.zoom * (right - left), this.zoom * (top - bottom)];
      return { map, box, middle: x + (this.zoom * wide) / 2, room: room[0], xs: map.x.map((at) => x + this.zoom * (at - left)), ys: map.z.map((at) => y + this.zoom * (top - at)) };
    });
  }

  draw() {
    if (!this.size?.[0] || !this.page.front.beams) return;
    const [width, height] = this.size, unit = rem();
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    this.pen = this.canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(this.pen, { font: `${0.87 * unit}px system-ui, sans-serif`, textAlign: "center" });
    this.unit = unit;
    this.arrange(width, height, unit);
    this.update();
  }

  update() {
    const { beams } = this.page.frame, { pen } = this;
    if (!beams || !pen) return;
    [this.rays] = unpacked(beams.rays);
    const [layers] = unpacked(beams.layers);
    let ray = 0, layer = 0;
    pen.clearRect(0, 0, ...this.size);
    for (const [number, cell] of this.cells.entries()) {
      cell.weights = this.rays.subarray(ray, (ray += cell.xs.length));
      pen.fillStyle = INK;
      pen.fillText([cell.map.title, beams.spots[number]].filter(Boolean).join(" · "), cell.middle, cell.box[1] - 0.35 * this.unit, cell.room - 4);
      if (cell.map.energies.length) {
        this.spots(cell);
        this.layers(cell, layers.subarray(layer, (layer += cell.map.energies.length)));
      } else {
        this.fluence(cell);
      }
    }
    this.note();
  }

  fluence({ map, xs, ys, weights }) {
    const { pen } = this, half = (this.zoom * map.width) / 2, { round } = Math;
    weights.forEach((code, k) => {
      const left = round(xs[k] - half), top = round(ys[k] - half);
      pen.fillStyle = SHADES[code >> 10];
      pen.fillRect(left, top, round(xs[k] + half) - left, round(ys[k] + half) - top);
    });
  }

  spots({ map, box, xs, ys, weights }) {
    const { pen } = this, radius = 0.45 * this.zoom * map.width;
    pen.fillStyle = NO_SPOT;
    pen.fillRect(...box);
    weights.forEach((code, k) => {
      if (!code) return;
      pen.fillStyle = SHADES[code >> 10];
      pen.beginPath();
      pen.arc(xs[k], ys[k], radius, 0, 2 * Math.PI);
      pen.fill();
    });
  }

  // Bars beside the map, with the highest energy at the top.
  layers({ map: { energies }, box: [left, top, width, height] }, weights) {
    const { pen } = this, start = left + width + 4, step = height / energies.length;
    pen.fillStyle = GREY;
    pen.fillRect(start, top, 1, height);
    pen.fillStyle = BLUE;
    weights.forEach((code, k) => pen.fillRect(start, top + height - (k + 1) * step, ((LAYERS * width - 4) * code) / 65535, 0.8 * step));
  }

  note(words) {
    const { beams } = this.page.frame, hasLayers = beams.spots.some(Boolean);
    write(byId("beams-note"), words ?? `dark to light: weights up to ${Number(beams.most.toPrecision(3))} ${this.page.front.weightUnit}${hasLayers ? " · bars: by energy" : ""}`);
  }

  readout({ offsetX: x, offsetY: y }) {
    for (const { map, xs, ys, weights, box: [left, top, width, height] } of this.cells) {
      const half = (this.zoom * map.width) / 2, k = xs.findIndex((at, j) => Math.abs(at - x) <= half && Math.abs(ys[j] - y) <= half);
      const weight = k < 0 ? 0 : (this.page.frame.beams.most * weights[k]) / 65535;
      if (k >= 0) return this.note(`${Number(weight.toPrecision(3))} at x = ${fixed(map.x[k], 1)}, z = ${fixed(map.z[k], 1)} mm`);
      const energy = map.energies[Math.floor(((top + height - y) / height) * map.energies.length)];
      if (energy && x > left + width && x < left + (1 + LAYERS) * width) return this.note(`the layer of ${fixed(energy, 1)} MeV/u`);
    }
    this.note();
  }
}
