// Draws the images of a result. viewer.py describes the values; the last axis varies fastest.
"use strict";

const values = JSON.parse(document.getElementById("values").textContent);
const [xs, ys, zs = [0]] = values.axes;
const NOT_A_NUMBER = 65535;
const choice = document.getElementById("quantity");
const slider = document.getElementById("slice");
const readout = document.getElementById("readout");
let panels = [];
let pointed = null;

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const rounded = (value, digits) => (Number.isNaN(value) ? "none" : String(+value.toPrecision(digits)));
const layer = () => (slider ? Number(slider.value) : 0);

// To a tenth of a voxel, however far from the origin.
function place(value) {
  const decimals = Math.min(20, Math.max(0, 1 - Math.floor(Math.log10(values.spacing))));
  return `${+value.toFixed(decimals)} ${values.unit}`.trim();
}

function element(name, parent, text = "") {
  return parent.appendChild(Object.assign(document.createElement(name), { textContent: text }));
}

function unpacked({ low, step, steps }) {
  const stored = new DataView(bytes(steps).buffer);
  return Float64Array.from({ length: stored.byteLength / 2 }, (_, index) => {
    const count = stored.getUint16(2 * index, true);
    return count === NOT_A_NUMBER ? NaN : low + step * count;
  });
}

const at = (panel, x, y) => panel.volume[(x * ys.length + y) * zs.length + layer()];
const rowOf = (y) => (values.downwards ? y : ys.length - 1 - y);

function paint(panel) {
  const pixels = new ImageData(xs.length, ys.length);
  for (let x = 0; x < xs.length; x++) {
    for (let y = 0; y < ys.length; y++) {
      const share = (at(panel, x, y) - panel.low) / (panel.high - panel.low || 1);
      const entry = 4 * Math.round(255 * Math.min(1, Math.max(0, share)));
      const colour = Number.isNaN(share) ? [153, 153, 153, 255] : panel.colours.subarray(entry, entry + 4);
      pixels.data.set(colour, 4 * (rowOf(y) * xs.length + x));
    }
  }
  panel.canvas.getContext("2d").putImageData(pixels, 0, 0);
}

function read() {
  if (!pointed) return;
  const [x, y] = pointed;
  const found = panels.map((panel) => `${panel.name} ${rounded(at(panel, x, y), panel.digits)}`);
  readout.textContent = `x = ${place(xs[x])}, y = ${place(ys[y])}: ${found.join(", ")}`;
}

function point(event) {
  const box = event.target.getBoundingClientRect();
  const cell = (share, count) => Math.min(count - 1, Math.max(0, Math.floor(share * count)));
  const row = cell((event.clientY - box.top) / box.height, ys.length);
  pointed = [cell((event.clientX - box.left) / box.width, xs.length), rowOf(row)];
  read();
}

// The images share one scale. The uncertainty has its own, which a few huge values do not set.
function range(name, volumes) {
  const own = name === "uncertainty";
  const sorted = Object.entries(volumes)
    .filter(([other]) => (other === "uncertainty") === own)
    .map(([, volume]) => volume.filter(Number.isFinite).sort())
    .filter((finite) => finite.length);
  if (!sorted.length) return [0, 1];
  if (own) return [0, sorted[0][Math.floor(0.999 * (sorted[0].length - 1))]];
  return [Math.min(...sorted.map((v) => v[0])), Math.max(...sorted.map((v) => v.at(-1)))];
}

function build(name, volumes, parent) {
  const [low, high] = range(name, volumes);
  const colours = bytes(values.colours[name === "uncertainty" ? "magma" : "viridis"]);
  // Enough digits to tell a thousandth of the range.
  const needed = 3 + Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low));
  const digits = Number.isFinite(needed) ? Math.min(12, Math.max(3, Math.ceil(needed))) : 4;
  const figure = element("figure", parent);
  element("figcaption", figure, name === "uncertainty" ? "uncertainty, 1σ" : name);
  const canvas = Object.assign(element("canvas", figure), { width: xs.length, height: ys.length });
  canvas.addEventListener("pointermove", point);
  canvas.addEventListener("pointerdown", point);
  const bar = Object.assign(element("canvas", figure), { width: 256, height: 1, className: "bar" });
  bar.getContext("2d").putImageData(new ImageData(Uint8ClampedArray.from(colours), 256, 1), 0, 0);
  const ends = element("div", figure);
  for (const end of [low, (low + high) / 2, high]) element("span", ends, rounded(end, digits));
  return { name, volume: volumes[name], low, high, colours, digits, canvas };
}

function draw() {
  if (slider) document.getElementById("level").textContent = ` z = ${place(zs[layer()])}`;
  panels.forEach(paint);
  read();
}

function choose() {
  const stored = Object.entries(values.quantities[choice.selectedIndex]);
  const volumes = Object.fromEntries(stored.map(([name, packed]) => [name, unpacked(packed)]));
  const parent = document.getElementById("panels");
  parent.replaceChildren();
  panels = Object.keys(volumes).map((name) => build(name, volumes, parent));
  const span = (axis) => `${place(axis[0])} to ${place(axis.at(-1))}`;
  const way = values.downwards ? "downwards" : "upwards";
  element("p", parent, `x runs from ${span(xs)}, to the right; y from ${span(ys)}, ${way}.`);
  draw();
}

choice.addEventListener("change", choose);
slider?.addEventListener("input", draw);
choose();
