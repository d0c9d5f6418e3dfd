// What all plots share: a figure that is redrawn to its width, labelled axes, and a readout under the pointer.

import { h, replace, svg } from "../dom.js";

const CHARACTER = 7;
const TOP = 10;
const BELOW = 42;

/** `draw(width)` gives {height, marks, extra, read}; `read(x, y)` describes the data at a pixel. */
export function figure(description, caption, draw) {
  const surface = h("div");
  const readout = h("div", { class: "readout", "aria-hidden": "true" });
  let [width, read] = [0, null];
  const redraw = () => {
    if (!surface.clientWidth || surface.clientWidth === width) return;
    width = surface.clientWidth;
    const drawn = draw(width);
    read = drawn.read;
    replace(surface, svg("svg", { height: drawn.height, role: "img", "aria-label": description }, drawn.marks), drawn.extra);
  };
  // Before the first paint if the figure is already in the page, so that a redraw does not flicker.
  queueMicrotask(redraw);
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(surface);
  surface.onpointermove = ({ clientX, clientY }) => {
    const { left, top } = surface.getBoundingClientRect();
    readout.textContent = read?.(clientX - left, clientY - top) ?? "";
  };
  surface.onpointerleave = () => (readout.textContent = "");
  return h("figure", { class: "plot" }, surface, readout, caption);
}

export const labelWidth = (ticks) => CHARACTER * Math.max(1, ...ticks.map(([, label]) => label.length));

export const upright = (x, y, text) =>
  svg("text", { class: "label", transform: `translate(${x} ${y}) rotate(-90)`, "text-anchor": "middle" }, text);

/** Fits the two scales into the figure, and draws their axes. `aspect` fixes the plot's width over its height. */
export function axes({ x, y, xLabel, yLabel, width, height, right = 14, aspect, grid = true }) {
  const yTicks = y.ticks(Math.max(3, Math.round(height / 60)));
  let left = labelWidth(yTicks) + 30;
  let [across, tall] = [Math.max(width - left - right, 40), height - TOP - BELOW];
  if (aspect) {
    const fitted = Math.min(across, tall * aspect);
    left += Math.floor((across - fitted) / 2);
    [across, tall] = [Math.round(fitted), Math.round(fitted / aspect)];
  }
  const box = { left, top: TOP, right: left + across, bottom: TOP + tall };
  x.onto(box.left, box.right);
  y.onto(box.bottom, box.top);
  const xTicks = x.ticks(Math.max(2, Math.floor(across / (labelWidth(x.ticks(5)) + 55))));
  const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });
  const marks = [
    xTicks.map(([value, label]) => [
      line("axis", x.at(value), box.bottom, x.at(value), box.bottom + 4),
      svg("text", { x: x.at(value), y: box.bottom + 17, "text-anchor": "middle" }, label),
    ]),
    yTicks.map(([value, label]) => [
      line(grid ? "grid" : "axis", left - 4, y.at(value), grid ? box.right : left, y.at(value)),
      svg("text", { x: left - 7, y: y.at(value) + 4, "text-anchor": "end" }, label),
    ]),
    line("axis", left, box.bottom, box.right, box.bottom),
    svg("text", { class: "label", x: left + across / 2, y: box.bottom + 35, "text-anchor": "middle" }, xLabel),
    upright(left - labelWidth(yTicks) - 18, TOP + tall / 2, yLabel),
  ];
  const holds = (px, py) => px >= box.left && px <= box.right && py >= box.top && py <= box.bottom;
  return { box, marks, holds, height: box.bottom + BELOW };
}
