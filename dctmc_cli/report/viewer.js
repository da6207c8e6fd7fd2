// Draws the images of a result. viewer.py describes the values; the last axis varies fastest.
"use strict";

const values = JSON.parse(document.getElementById("values").textContent);
const { axes } = values;
const shape = [0, 1, 2].map((axis) => axes[axis]?.places.length ?? 1);
const solid = axes.length === 3;
// Each plane is its axis to the right, its upright axis, and its normal.
const planes = solid ? [[0, 1, 2], [0, 2, 1], [1, 2, 0]] : [[0, 1, 2]];
const NOT_A_NUMBER = 65535;
const choice = document.getElementById("quantity");
const sliders = solid ? [..."xyz"].map((name) => document.getElementById(`slice-${name}`)) : [];
const readout = document.getElementById("readout");
let panels = [];
let pointed = null;

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const rounded = (value, digits) => (Number.isNaN(value) ? "none" : String(+value.toPrecision(digits)));
const crossing = () => (solid ? sliders.map((slider) => Number(slider.value)) : [0, 0, 0]);
const at = (panel, [x, y, z]) => panel.volume[(x * shape[1] + y) * shape[2] + z];
// From an index along the upright axis to a row of pixels, and back.
const rowOf = (index, axis) => (values.downwards ? index : shape[axis] - 1 - index);
const percent = (share) => `${100 * share}%`;

function element(name, parent, className = "", textContent = "") {
  return parent.appendChild(Object.assign(document.createElement(name), { className, textContent }));
}

function unpacked({ low, step, steps }) {
  const stored = new DataView(bytes(steps).buffer);
  return Float64Array.from({ length: stored.byteLength / 2 }, (_, index) => {
    const count = stored.getUint16(2 * index, true);
    return count === NOT_A_NUMBER ? NaN : low + step * count;
  });
}

function paint(panel, { plane: [across, up, normal], canvas, level, hairs }) {
  const voxel = crossing();
  if (solid) {
    level.textContent = axes[normal].places[voxel[normal]];
    hairs[0].style.left = percent((voxel[across] + 0.5) / shape[across]);
    hairs[1].style.top = percent((rowOf(voxel[up], up) + 0.5) / shape[up]);
  }
  const pixels = new ImageData(shape[across], shape[up]);
  for (voxel[across] = 0; voxel[across] < shape[across]; voxel[across]++) {
    for (voxel[up] = 0; voxel[up] < shape[up]; voxel[up]++) {
      const share = (at(panel, voxel) - panel.low) / (panel.high - panel.low || 1);
      const entry = 4 * Math.round(255 * Math.min(1, Math.max(0, share)));
      const colour = Number.isNaN(share) ? [153, 153, 153, 255] : panel.colours.subarray(entry, entry + 4);
      pixels.data.set(colour, 4 * (rowOf(voxel[up], up) * shape[across] + voxel[across]));
    }
  }
  canvas.getContext("2d").putImageData(pixels, 0, 0);
}

function read() {
  if (!pointed) return;
  const place = axes.map((axis, number) => axis.places[pointed[number]]);
  const found = panels.map((panel) => `${panel.name} ${rounded(at(panel, pointed), panel.digits)}`);
  readout.textContent = `${place.join(", ")}: ${found.join(", ")}`;
}

function draw() {
  for (const panel of panels) for (const view of panel.views) paint(panel, view);
  read();
}

// With a button held, the other two slices move to the pointer.
function point(event, [across, up]) {
  const box = event.target.getBoundingClientRect();
  const cell = (share, count) => Math.min(count - 1, Math.max(0, Math.floor(share * count)));
  pointed = crossing();
  pointed[across] = cell((event.clientX - box.left) / box.width, shape[across]);
  pointed[up] = rowOf(cell((event.clientY - box.top) / box.height, shape[up]), up);
  if (!(solid && event.buttons)) return read();
  sliders.forEach((slider, axis) => (slider.value = pointed[axis]));
  draw();
}

// The images share one scale. The uncertainty has its own, which a few huge values do not set.
function range(name, volumes) {
  const isError = name === "uncertainty";
  const sorted = Object.entries(volumes)
    .filter(([other]) => (other === "uncertainty") === isError)
    .map(([, volume]) => volume.filter(Number.isFinite).sort())
    .filter((finite) => finite.length);
  if (!sorted.length) return [0, 1];
  if (isError) return [0, sorted[0][Math.floor(0.999 * (sorted[0].length - 1))]];
  return [Math.min(...sorted.map((v) => v[0])), Math.max(...sorted.map((v) => v.at(-1)))];
}

function buildView(plane, parent) {
  const [across, up] = plane;
  const view = element("div", parent, "view");
  view.style.setProperty("--aspect", axes[across].length / axes[up].length);
  const level = element("div", view, "level");
  element("div", view, "upright label", axes[up].label);
  const left = element("div", view, "upright ticks");
  for (const [share, text] of axes[up].ticks) {
    element("span", left, "", text).style.top = percent(values.downwards ? share : 1 - share);
  }
  const frame = element("div", view, "frame");
  const canvas = Object.assign(element("canvas", frame), { width: shape[across], height: shape[up] });
  for (const name of ["pointermove", "pointerdown"]) canvas.addEventListener(name, (e) => point(e, plane));
  const hairs = solid ? ["upright", "across"].map((way) => element("div", frame, `${way} hair`)) : [];
  const below = element("div", view, "across ticks");
  for (const [share, text] of axes[across].ticks) element("span", below, "", text).style.left = percent(share);
  element("div", view, "across label", axes[across].label);
  return { plane, canvas, level, hairs };
}

function build(name, volumes, parent) {
  const [low, high] = range(name, volumes);
  const colours = bytes(values.colours[name === "uncertainty" ? "magma" : "viridis"]);
  // Enough digits to tell a thousandth of the range.
  const needed = 3 + Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low));
  const digits = Number.isFinite(needed) ? Math.min(12, Math.max(3, Math.ceil(needed))) : 4;
  const figure = element("figure", parent, name === "image" ? "main" : "");
  const caption = { image: choice.value, uncertainty: "uncertainty, 1σ" }[name] ?? name;
  element("figcaption", figure, "", caption);
  const row = element("div", figure, "views");
  const views = planes.map((plane) => buildView(plane, row));
  const scale = element("div", figure, "scale");
  const bar = Object.assign(element("canvas", scale, "bar"), { width: 256, height: 1 });
  bar.getContext("2d").putImageData(new ImageData(Uint8ClampedArray.from(colours), 256, 1), 0, 0);
  const ends = element("div", scale);
  for (const end of [low, (low + high) / 2, high]) element("span", ends, "", rounded(end, digits));
  return { name, volume: volumes[name], low, high, colours, digits, views };
}

function choose() {
  const stored = Object.entries(values.quantities[choice.selectedIndex]);
  const volumes = Object.fromEntries(stored.map(([name, packed]) => [name, unpacked(packed)]));
  const parent = document.getElementById("panels");
  parent.replaceChildren();
  parent.className = solid ? "solid" : shape[0] > 1.6 * shape[1] ? "wide" : "flat";
  panels = Object.keys(volumes).map((name) => build(name, volumes, parent));
  draw();
}

choice.addEventListener("change", choose);
for (const slider of sliders) {
  slider.addEventListener("input", () => {
    pointed = crossing();
    draw();
  });
}
choose();
