// Making the plan deliverable, and drawing its segments or the spots that are left.

import { byId, fixed, html, svg } from "./dom.js";
import { head, row } from "./tables.js";

export function connectDelivery({ front: { beams, hasLeaves, machines } }, act) {
  byId("machine").replaceChildren(...machines.map((name) => new Option(name)));
  const fields = [...byId("delivery").querySelectorAll("input[type=text]")];
  for (const field of fields) field.parentElement.hidden = (field.name === "min_weight") === hasLeaves;
  byId("delivery").hidden = hasLeaves && !beams;
  byId("deliver").addEventListener("click", () => {
    const given = fields.filter((field) => !field.parentElement.hidden && field.value.trim());
    const numbers = Object.fromEntries(given.map(({ name, value }) => [name, value]));
    act("deliver", { settings: { ...numbers, machine: byId("machine").selectedIndex } });
  });
  for (const field of fields) field.addEventListener("keydown", ({ key }) => key === "Enter" && byId("deliver").click());
  byId("draw-tiles").nextSibling.data = hasLeaves ? "draw the segments" : "draw the spots of each layer";
  byId("draw-tiles").addEventListener("change", toggle);
}

function toggle() {
  const isDrawn = byId("draw-tiles").checked && Boolean(byId("tiles").firstChild);
  byId("tiles").hidden = !isDrawn;
  byId("beams").parentElement.hidden = byId("beams-note").hidden = isDrawn;
}

const path = (boxes, fill) => svg("path", { fill, d: boxes.map(([x, z, width, height]) => `M${x} ${-z}h${width}v${-height}h${-width}z`).join("") });

export function showDelivery({ front: { delivery, beams } }) {
  byId("delivered").hidden = !delivery;
  byId("tiles").replaceChildren(...(delivery?.beams ?? []).map(({ title, rays, tiles }) => {
    const [left, right, bottom, top] = beams.field, viewBox = `${left} ${-top} ${right - left} ${top - bottom}`;
    return html("div", {}, html("b", {}, title), ...tiles.map(({ caption, boxes }) =>
      html("figure", {}, svg("svg", { viewBox }, path(rays, "#d9dfe6"), path(boxes, "#1560bd")), html("figcaption", {}, caption))));
  }));
  toggle();
  if (!delivery) return;
  byId("delivery-words").textContent = delivery.words;
  const costs = delivery.costs.map(([name, free, cost, share]) => row([name, fixed(free), fixed(cost, 3), `${fixed(share, 1)} %`]));
  byId("costs").replaceChildren(...(costs.length ? [head(["Gy", "Fluence", "Given up", "Of range"]), html("tbody", {}, ...costs)] : []));
}
