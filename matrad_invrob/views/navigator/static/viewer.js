// Dose on a CT slice, with the outlines of the structures.

import { rem } from "./chart.js";
import { byId, clamp, dashes, fixed, html, unpacked } from "./dom.js";

// From dark to light, so that the order can be read without colour.
const RAMP = [[40, 50, 190], [120, 40, 190], [200, 50, 130], [245, 110, 50], [255, 190, 40], [255, 255, 170]];
const FAINTEST = 0.05; // of the scale; less dose is not shown

function washColour(share) {
  const at = Math.min(share, 0.9999) * (RAMP.length - 1), k = Math.floor(at);
  const colour = RAMP[k].map((channel, c) => channel + (at - k) * (RAMP[k + 1][c] - channel));
  return [...colour, share < FAINTEST ? 0 : 255 * Math.min(0.72, 0.3 + 0.6 * share)];
}

const palette = (colourOf) =>
  new Uint32Array(Uint8ClampedArray.from({ length: 1024 }, (_, k) => colourOf((k >> 2) / 255)[k & 3]).buffer);
const WASH = palette(washColour), GREYS = palette((share) => [220 * share, 220 * share, 220 * share, 255]);

// Fill a canvas with one pixel for each value; the browser stretches it.
function picture(canvas, rows, colours) {
  const width = rows[0].length;
  if (canvas.width !== width || canvas.height !== rows.length) Object.assign(canvas, { width, height: rows.length });
  const image = new ImageData(width, rows.length), pixels = new Uint32Array(image.data.buffer);
  rows.forEach((row, j) => row.forEach((code, i) => (pixels[j * width + i] = colours[code >> 8])));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export class Viewer {
  // look() asks for a frame in the slice that `view` names.
  constructor(page, look) {
    Object.assign(this, { page, canvas: byId("outlines") });
    const { planes } = page.front, select = byId("plane"), slider = byId("index");
    const indices = Object.fromEntries(Object.entries(planes).map(([name, { start }]) => [name, start]));
    const show = () => {
      const plane = select.value, { positions } = planes[plane], index = indices[plane];
      this.view = { plane, index };
      slider.max = positions.length - 1;
      slider.value = index;
      byId("position").textContent = `${fixed(positions[index], 1)} mm`;
      slider.setAttribute("aria-valuetext", byId("position").textContent);
    };
    const go = (index) => {
      indices[select.value] = clamp(index, 0, planes[select.value].positions.length - 1);
      show();
      look();
    };
    select.append(...Object.keys(planes).map((name) => html("option", {}, name)));
    show();
    select.addEventListener("change", () => go(indices[select.value]));
    slider.addEventListener("input", () => go(slider.valueAsNumber));
    byId("wash").addEventListener("change", ({ target }) => (byId("dose").hidden = !target.checked));
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      go(this.view.index - Math.sign(event.deltaY));
    }, { passive: false });
    this.canvas.addEventListener("pointermove", (event) => this.readout(event));
    this.canvas.addEventListener("pointerleave", () => (byId("dose-readout").textContent = ""));
    new ResizeObserver(([{ contentRect: { width, height } }]) => {
      this.size = [width, height];
      this.paint();
    }).observe(byId("viewer"));
  }

  setAnatomy(view, { ct, contours }) {
    this.anatomy = { ...view, contours };
    if (ct) picture(byId("ct"), unpacked(ct), GREYS);
    this.top = null;
  }

  update() {
    const { dose, dvh: { top } } = this.page.frame;
    this.dose = unpacked(dose);
    picture(byId("dose"), this.dose, WASH);
    if (top === this.top) return;
    this.top = top;
    this.paint();
  }

  readout({ offsetX, offsetY }) {
    if (!this.area) return;
    const [left, top, width, height] = this.area;
    const row = this.dose[Math.floor(((offsetY - top) / height) * this.dose.length)];
    const code = row?.[Math.floor(((offsetX - left) / width) * row.length)];
    byId("dose-readout").textContent = code === undefined ? "" : `${fixed((code / 65535) * this.top, 1)} Gy at the pointer`;
  }

  // All that does not change with the plan.
  paint() {
    if (!this.dose || !this.size?.[0]) return;
    const [width, height] = this.size, { canvas, anatomy } = this, unit = rem();
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext("2d"), { size, sides } = this.page.front.planes[anatomy.plane];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const room = width - 3.2 * unit, zoom = Math.min((room - 1.6 * unit) / size[0], height / size[1]);
    this.area = [(room - zoom * size[0]) / 2, (height - zoom * size[1]) / 2, zoom * size[0], zoom * size[1]];
    for (const { style } of [byId("ct"), byId("dose")]) {
      [style.left, style.top, style.width, style.height] = this.area.map((pixels) => `${pixels}px`);
    }
    this.outline(pen);
    Object.assign(pen, { font: `${0.87 * unit}px system-ui, sans-serif`, fillStyle: "#fff", textAlign: "center", textBaseline: "middle" });
    const edge = 0.6 * unit, places = [[edge, height / 2], [room - edge, height / 2], [room / 2, edge], [room / 2, height - edge]];
    places.forEach((place, k) => pen.fillText(sides[k], ...place));
    this.colourBar(pen, room + 0.2 * unit, 2 * unit, height - edge, 0.7 * unit);
  }

  outline(pen) {
    const [left, top, width, height] = this.area, weight = Math.max(1.6, width / 450);
    // The first structures matter most, so they are drawn last.
    for (const [number, lines] of [...this.anatomy.contours.entries()].reverse()) {
      if (this.page.hidden.has(this.page.front.structures[number].name)) continue;
      const path = new Path2D();
      for (const line of lines) {
        for (let k = 0; k < line.length; k += 2) path[k ? "lineTo" : "moveTo"](left + width * line[k], top + height * line[k + 1]);
      }
      pen.setLineDash(dashes(number).map((length) => (length * weight) / 1.6));
      Object.assign(pen, { strokeStyle: "#0007", lineWidth: weight + 1.4, lineJoin: "bevel" }).stroke(path);
      Object.assign(pen, { strokeStyle: this.page.front.structures[number].colour, lineWidth: weight }).stroke(path);
    }
  }

  colourBar(pen, left, top, bottom, width) {
    const most = this.top, decade = 10 ** Math.floor(Math.log10(most / 2));
    const step = decade * [1, 2, 5].find((factor) => most / (factor * decade) <= 8);
    pen.textAlign = "left";
    pen.fillText("Gy", left, top / 2);
    for (let k = 0; k * step <= most; k++) {
      pen.fillText(Number((k * step).toPrecision(3)), left + 1.4 * width, bottom - ((bottom - top) * k * step) / most);
    }
    const shades = Array.from({ length: 64 }, (_, k) => [65535 - 1024 * k]);
    pen.drawImage(picture(html("canvas"), shades, WASH), left, top, width, bottom - top);
  }
}
