// Elements are built from nodes and text, never from markup, so that names stay text.

export const BLUE = "#1560bd", RED = "#cf2e2e", INK = "#1c2733", GREY = "#7c8896";
const DASHES = [[], [7, 3], [2, 2], [9, 3, 2, 3], [13, 4], [4, 4], [9, 2, 2, 2, 2, 2]];

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false) node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Far less work for the browser than a new text node, when it happens on every move.
export function write(node, text) {
  if (!node.firstChild) node.append(text);
  else if (node.firstChild.data !== text) node.firstChild.data = text;
}

// A line pattern for each of a list, so that colour is not the only way to tell them apart.
export const dashes = (number) => DASHES[number % DASHES.length];

export function lineSwatch(colour, pattern) {
  const line = { d: "M0 5H24", stroke: colour, "stroke-width": 2.5, "stroke-dasharray": pattern };
  return svg("svg", { class: "swatch", width: 24, height: 10 }, svg("path", line));
}

export const fixed = (value, digits = 2) =>
  (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Enough decimals to follow a slider across its range.
export const decimals = ({ low, high }) => (high > low && high - low < 0.5 ? 3 : 2);

export function sliderText(front, number, value) {
  const isLevel = number === front.sliders.length - 1;
  return isLevel ? fixed(value, 3) : `${fixed(value, decimals(front.sliders[number]))} ${front.sliders[number].unit}`.trim();
}

// For browsers that lack their own, which is far quicker.
function fromBase64(data) {
  const text = atob(data), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return bytes;
}

// The rows of a matrix from the server, in which 65535 stands for 1.
export function unpacked({ shape: [height, width], data }) {
  const codes = new Uint16Array((Uint8Array.fromBase64 ?? fromBase64)(data).buffer);
  return Array.from({ length: height }, (_, row) => codes.subarray(row * width, (row + 1) * width));
}

// Names with their places. Those that lie too near to be read apart become one.
export function joined(labels, room) {
  const found = [];
  for (const { name, at } of labels) {
    const near = found.find((other) => Math.hypot(...at.map((own, k) => own - other.at[k])) < room);
    if (near) near.name += name;
    else found.push({ name, at });
  }
  return found;
}
