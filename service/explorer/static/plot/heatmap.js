// Values on a grid as colours, with a colour bar.

import { h, svg } from "../dom.js";
import { number } from "../text.js";
import { axes, figure, labelWidth, upright } from "./frame.js";
import { Scale, nearest, order } from "./scales.js";

/** Nine stops of viridis (Nathaniel Smith and Stéfan van der Walt, CC0), which is even in lightness. */
const STOPS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];
const PALETTE = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 256) * (STOPS.length - 1);
  const [below, above] = STOPS.slice(Math.floor(place));
  return [...below.map((channel, index) => channel + (place % 1) * (above[index] - channel)), 255];
});
const BAR = { gap: 10, width: 12 };

/** `value(i, j)` is the value at x[i], y[j]. The coordinates may be uneven and in any order. */
export function heatmap({ x, y, value, range, log, xLabel, yLabel, label, height = 400, toScale, whole }) {
  const [columns, rows] = [cells(x), cells(y)];
  const description = `Heat map of ${label} over ${xLabel} and ${yLabel}, from ${number(range[0])} to ${number(range[1])}`;
  return figure(description, null, (width) => {
    const [across, up] = [columns, rows].map(({ ends }) => new Scale(ends, { whole }));
    const colour = new Scale(range, { log }).onto(0, 255);
    const ticks = colour.ticks(5);
    const right = BAR.gap + BAR.width + labelWidth(ticks) + 26;
    const ratio = (across.high - across.low) / (up.high - up.low);
    const aspect = toScale && ratio > 1 / 4 && ratio < 4 && ratio;
    const frame = axes({ x: across, y: up, xLabel, yLabel, width, height: Math.min(height, Math.round(0.85 * width)), right, aspect, grid: false });
    const { left, top, bottom } = frame.box;
    const [wide, tall] = [frame.box.right - left, bottom - top];

    const sharpness = Math.min(devicePixelRatio, 2);
    const under = (length, find) => Array.from({ length: Math.round(length * sharpness) }, (_, pixel) => find((pixel + 0.5) / sharpness));
    const is = under(wide, (offset) => columns.at(across.valueAt(left + offset)));
    const js = under(tall, (offset) => rows.at(up.valueAt(top + offset)));
    // On a logarithmic scale, 0 takes the lowest colour. Only a null is left blank.
    const level = (found) => (found === null ? NaN : colour.at(found) || 0);
    const picture = painted([left, top, wide, tall], is.length, js.length, (i, j) => level(value(is[i], js[j])));

    const barLeft = frame.box.right + BAR.gap;
    const bar = painted([barLeft, top, BAR.width, tall], 1, 256, (_, j) => 255 - j);
    const barMarks = ticks.map(([tick, text]) =>
      svg("text", { x: barLeft + BAR.width + 4, y: bottom - (colour.at(tick) / 255) * tall + 4 }, text),
    );
    const read = (px, py) => {
      const [i, j] = [columns.at(across.valueAt(px)), rows.at(up.valueAt(py))];
      return frame.holds(px, py) ? `${xLabel} = ${number(x[i])}, ${yLabel} = ${number(y[j])}: ${number(value(i, j))}` : "";
    };
    const barLabel = upright(frame.box.right + right - 5, top + tall / 2, log ? `${label} (log scale)` : label);
    return { height: frame.height, marks: [frame.marks, barMarks, barLabel], extra: [picture, bar], read };
  });
}

/** Each coordinate owns what is nearer to it than to any other, and half a step beyond the ends. */
function cells(coordinates) {
  const indices = order(coordinates);
  const sorted = indices.map((index) => coordinates[index]);
  const beyond = (end, next = end - 1) => end + (end - next) / 2;
  const ends = [beyond(sorted[0], sorted[1] ?? sorted[0] + 1), beyond(sorted.at(-1), sorted.at(-2))];
  return { ends, at: (value) => indices[nearest(sorted, value)] };
}

function painted([left, top, wide, tall], width, height, level) {
  const canvas = h("canvas", { width, height });
  Object.assign(canvas.style, { left: `${left}px`, top: `${top}px`, width: `${wide}px`, height: `${tall}px` });
  const image = new ImageData(width, height);
  for (let j = 0, offset = 0; j < height; j++) {
    for (let i = 0; i < width; i++, offset += 4) {
      const colour = PALETTE[Math.round(Math.min(Math.max(level(i, j), 0), 255))];
      if (colour) for (let channel = 0; channel < 4; channel++) image.data[offset + channel] = colour[channel];
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
