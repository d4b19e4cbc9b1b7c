// Dose on a CT slice, with its isodose lines and the outlines of the structures.

import { rem } from "./chart.js";
import { byId, clamp, dashes, fixed, html, unpacked, write } from "./dom.js";
import { rampColour } from "./ramp.js";

const FAINTEST = 0.05; // of the scale; less dose is not shown

const washColour = (share) => [...rampColour(share), share < FAINTEST ? 0 : 255 * Math.min(0.6, 0.25 + 0.5 * share)];

const palette = (colourOf) =>
  new Uint32Array(Uint8ClampedArray.from({ length: 1024 }, (_, k) => colourOf((k >> 2) / 255)[k & 3]).buffer);
const WASH = palette(washColour), GREYS = palette((share) => [220 * share, 220 * share, 220 * share, 255]);

// Fill a canvas with one pixel for each value; the browser stretches it.
function picture(canvas, rows, colours) {
  const width = rows[0].length;
  if (canvas.width !== width || canvas.height !== rows.length) Object.assign(canvas, { width, height: rows.length });
  const image = new ImageData(width, rows.length), pixels = new Uint32Array(image.data.buffer);
  for (const [j, row] of rows.entries()) {
    for (let i = 0; i < width; i++) pixels[j * width + i] = colours[row[i] >> 8];
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export class Viewer {
  // look() asks for a frame in the slice that `view` names, and read() for the value at a place in it.
  constructor(page, look, read) {
    Object.assign(this, { page, read, canvas: byId("outlines") });
    const { planes } = page.front, select = byId("plane"), slider = byId("index");
    const indices = Object.fromEntries(Object.entries(planes).map(([name, { start }]) => [name, start]));
    const show = () => {
      const plane = select.value, { positions } = planes[plane], index = indices[plane];
      this.view = { plane, index, map: byId("map").selectedIndex };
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
    for (const own of [select, byId("map")]) own.addEventListener("change", () => go(indices[select.value]));
    slider.addEventListener("input", () => go(slider.valueAsNumber));
    byId("wash").addEventListener("change", ({ target }) => (byId("dose").hidden = !target.checked));
    byId("lines").addEventListener("change", ({ target }) => (byId("isodoses").hidden = byId("isodose-key").hidden = !target.checked));
    byId("jump").addEventListener("change", ({ target }) => {
      this.mark = this.landmarks[target.value];
      target.value = "";
      for (const [plane, { index }] of Object.entries(this.mark.places)) indices[plane] = index;
      go(indices[select.value]);
      this.paint();
    });
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      go(this.view.index - Math.sign(event.deltaY));
    }, { passive: false });
    this.canvas.addEventListener("pointermove", (event) => this.readout(event));
    this.canvas.addEventListener("pointerleave", () => this.readout({}));
    new ResizeObserver(([{ contentRect: { width, height } }]) => {
      this.size = [width, height];
      this.paint();
    }).observe(byId("viewer"));
  }

  draw() {
    const select = byId("map"), { value } = select, names = ["Dose", ...this.page.front.maps];
    select.replaceChildren(...names.map((name) => new Option(name, name)));
    select.hidden = names.length < 2;
    select.selectedIndex = this.view.map = Math.max(0, names.indexOf(value));
  }

  setAnatomy(view, { ct, contours }) {
    this.anatomy = { ...view, contours };
    if (ct) picture(byId("ct"), unpacked(ct), GREYS);
    this.top = null;
  }

  // The voxels that can be jumped to, once the plan rests.
  rest() {
    const { details: { landmarks }, frame: { serial } } = this.page;
    this.landmarks = landmarks.map((landmark) => ({ ...landmark, serial }));
    const options = landmarks.map(({ name, dose }, k) => html("option", { value: k }, `${name}: ${fixed(dose)} Gy`));
    byId("jump").replaceChildren(html("option", { value: "" }, "Go to…"), ...options);
  }

  note(words) {
    const { mark } = this;
    write(byId("dose-readout"), words ?? (mark ? `${mark.name}: ${fixed(mark.dose)} Gy` : this.page.front.isodoses.meaning));
  }

  update() {
    const { dose, map, wash, serial } = this.page.frame, { top } = wash, isStale = this.mark && this.mark.serial !== serial;
    if (isStale) this.mark = null;
    write(byId("dose-title"), wash.title);
    Object.assign(this, { wash, dose: unpacked(map?.values ?? dose) });
    picture(byId("dose"), this.dose, WASH);
    if (top === this.top && !isStale) return this.isodoses();
    this.top = top;
    this.paint();
  }

  // The picture may be coarser than the CT, so the server reads the voxel. One question is open at a time.
  async readout({ offsetX, offsetY }) {
    const [left, top, width, height] = this.area ?? [], across = (offsetX - left) / width, down = (offsetY - top) / height;
    this.pointer = across >= 0 && across < 1 && down >= 0 && down < 1 ? { across, down } : null;
    if (!this.pointer) this.note();
    if (this.isReading) return;
    this.isReading = true;
    for (let asked; this.pointer && asked !== this.pointer; ) {
      asked = this.pointer;
      const { words } = await this.read({ ...this.view, ...asked }).catch(() => ({}));
      if (this.pointer) this.note(words && `${words} at the pointer`);
    }
    this.isReading = false;
  }

  path(lines) {
    const [left, top, width, height] = this.area, path = new Path2D();
    for (const line of lines) {
      for (let k = 0; k < line.length; k += 2) path[k ? "lineTo" : "moveTo"](left + width * line[k], top + height * line[k + 1]);
    }
    return path;
  }

  isodoses() {
    if (!this.area) return;
    const pen = byId("isodoses").getContext("2d"), { frame, front } = this.page;
    pen.clearRect(0, 0, ...this.size);
    pen.lineWidth = Math.max(1, this.area[2] / 600);
    frame.isodoses.forEach((lines, k) => Object.assign(pen, { strokeStyle: front.isodoses.lines[k].colour }).stroke(this.path(lines)));
  }

  ring() {
    const place = this.mark?.places[this.anatomy.plane], [left, top, width, height] = this.area;
    byId("ring").hidden = place?.index !== this.anatomy.index;
    if (place) Object.assign(byId("ring").style, { left: `${left + width * place.across}px`, top: `${top + height * place.down}px` });
  }

  // All that does not change with the plan.
  paint() {
    if (!this.dose || !this.size?.[0]) return;
    const [width, height] = this.size, { canvas, anatomy } = this, unit = rem();
    for (const own of [canvas, byId("isodoses")]) {
      Object.assign(own, { width: width * devicePixelRatio, height: height * devicePixelRatio });
      own.getContext("2d").scale(devicePixelRatio, devicePixelRatio);
    }
    const pen = canvas.getContext("2d"), { size, sides } = this.page.front.planes[anatomy.plane];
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
    byId("isodose-key").replaceChildren(...this.page.front.isodoses.lines.map(({ label, dose, colour }) =>
      html("span", { style: `color: ${colour}`, title: `${fixed(dose, 1)} Gy` }, label)));
    this.isodoses();
    this.ring();
    this.note();
  }

  outline(pen) {
    const weight = Math.max(1.6, this.area[2] / 450);
    // The first structures matter most, so they are drawn last.
    for (const [number, lines] of [...this.anatomy.contours.entries()].reverse()) {
      if (this.page.hidden.has(this.page.front.structures[number].name)) continue;
      const path = this.path(lines);
      pen.setLineDash(dashes(number).map((length) => (length * weight) / 1.6));
      Object.assign(pen, { strokeStyle: "#0007", lineWidth: weight + 1.4, lineJoin: "bevel" }).stroke(path);
      Object.assign(pen, { strokeStyle: this.page.front.structures[number].colour, lineWidth: weight }).stroke(path);
    }
  }

  colourBar(pen, left, top, bottom, width) {
    const most = this.top, decade = 10 ** Math.floor(Math.log10(most / 2));
    const step = decade * [1, 2, 5].find((factor) => most / (factor * decade) <= 8);
    pen.textAlign = "left";
    pen.fillText(this.wash.unit || "RBE", left, top / 2, 3 * rem());
    for (let k = 0; k * step <= most; k++) {
      pen.fillText(Number((k * step).toPrecision(3)), left + 1.4 * width, bottom - ((bottom - top) * k * step) / most);
    }
    const shades = Array.from({ length: 64 }, (_, k) => [65535 - 1024 * k]);
    pen.drawImage(picture(html("canvas"), shades, WASH), left, top, width, bottom - top);
  }
}
