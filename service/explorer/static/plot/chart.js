// Lines, bands, dots and stems on a pair of axes.

import { h, svg } from "../dom.js";
import { number } from "../text.js";
import { axes, figure } from "./frame.js";
import { Scale, extent, order } from "./scales.js";

const COLOURS = 6;
const MOST_DOTS = 2000;

/**
 * A series is {x, y, name, colour} and one of these:
 *   a line, with `style` "thin" or "dashed", `steps` to hold each value, or `closed` for an outline;
 *   a band, with `low` below `y`, and `edged` to outline it;
 *   `dots`, with `error` for bars or `stems` to join them to 0.
 */
export function chart({ series, xLabel, yLabel, height = 250, logX, logY, square, zero, wholeX, title }) {
  const all = series.filter(Boolean).map((each, index) => ({ colour: index, ...(each.closed ? each : sorted(each)) }));
  const heights = all.flatMap(({ y, low = [], error }) => [y, low, ...(error ? [-1, 1].map((sign) => shifted(y, error, sign)) : [])]);
  let ranges = [extent(all.map(({ x }) => x), logX), extent([...heights, zero ? [0] : []], logY)];
  if (square) ranges = ranges.map(() => extent(ranges));
  const named = all.filter(({ name }) => name);
  const swatch = (each) => h("span", { class: `swatch ${kind(each)} c${each.colour % COLOURS}` });
  const legend = named.length > 0 && h("figcaption", {}, named.map((each) => h("span", {}, swatch(each), each.name)));

  return figure(title ?? `${yLabel} against ${xLabel}`, legend, (width) => {
    const x = new Scale(ranges[0], { log: logX, whole: wholeX, margin: square || all.some(({ dots }) => dots) ? 0.03 : 0 });
    const y = new Scale(ranges[1], { log: logY, margin: square ? 0.03 : 0.04 });
    const frame = axes({ x, y, xLabel, yLabel, width, height, aspect: square && 1 });
    const read = (px, py) => frame.holds(px, py) ? closest(all, x, y, px, py) : "";
    return { height: frame.height, marks: [frame.marks, all.map((each) => mark(each, x, y))], read };
  });
}

const kind = ({ low, dots }) => (low ? "band" : dots ? "dots" : "line");

const shifted = (values, errors, sign) => values.map((value, index) => (value === null ? null : value + sign * (errors[index] ?? 0)));

function sorted(series) {
  if (series.x.every((value, index) => !index || series.x[index - 1] <= value)) return series;
  const indices = order(series.x);
  const lists = ["x", "y", "low", "error"].filter((name) => series[name]);
  return { ...series, ...Object.fromEntries(lists.map((name) => [name, indices.map((index) => series[name][index])])) };
}

function mark(series, x, y) {
  const colour = `c${series.colour % COLOURS}`;
  const pixels = (values) => series.x.map((at, index) => [x.at(at), y.at(values[index])]);
  const points = pixels(series.y);
  if (series.low) {
    const rim = [...thinned(points), ...thinned(pixels(series.low)).reverse()].filter(isDrawn);
    const d = rim.length ? `${path(rim)}Z` : "";
    return [svg("path", { class: `band ${colour}`, d }), series.edged && svg("path", { class: `line ${colour}`, d })];
  }
  if (series.dots || points.length === 1) {
    const ends = series.error ? [-1, 1].map((sign) => pixels(shifted(series.y, series.error, sign))) : [points, pixels(series.y.map(() => 0))];
    const bars = series.error || series.stems ? points.map((_, index) => path([ends[0][index], ends[1][index]])) : [];
    const radius = points.length > 100 ? 1.6 : 3.2;
    const dot = ([cx, cy]) => svg("circle", { cx, cy, r: radius });
    const dots = (points.length > MOST_DOTS ? thinned(points) : points).filter(isDrawn).map(dot);
    return [svg("path", { class: `line thin ${colour}`, d: bars.join("") }), svg("g", { class: `dots ${colour}` }, dots)];
  }
  const d = series.closed ? path([...points, points[0]]) : path(thinned(points), series.steps);
  return svg("path", { class: `line ${series.style ?? ""} ${colour}`, d });
}

const isDrawn = ([x, y]) => Number.isFinite(x + y);

/** A gap lifts the pen. */
function path(points, steps) {
  let down = false;
  const moves = points.map((point) => {
    const [x, y] = point.map((pixel) => pixel.toFixed(1));
    const move = !isDrawn(point) ? "" : !down ? `M${x} ${y}h0.1` : steps ? `H${x}V${y}` : `L${x} ${y}`;
    down = isDrawn(point);
    return move;
  });
  return moves.join("");
}

/** Keeps the first, lowest, highest and last point of each column of pixels, which draws the same picture. */
function thinned(points) {
  const kept = [];
  for (let first = 0, last; first < points.length; first = last + 1) {
    let [low, high] = [first, first];
    for (last = first; Math.floor(points[last + 1]?.[0]) === Math.floor(points[first][0]); ) {
      const height = points[++last][1];
      if (height < points[low][1] || !isDrawn(points[low])) low = last;
      if (height > points[high][1] || !isDrawn(points[high])) high = last;
    }
    for (const index of new Set([first, Math.min(low, high), Math.max(low, high), last])) kept.push(points[index]);
  }
  return kept;
}

function closest(all, x, y, px, py) {
  let [least, text] = [Infinity, ""];
  for (const series of all) {
    const stride = Math.ceil(series.x.length / 20_000);
    for (const values of [series.y, series.low].filter(Boolean)) {
      for (let index = 0; index < values.length; index += stride) {
        const distance = Math.hypot(x.at(series.x[index]) - px, y.at(values[index]) - py);
        if (!(distance < least)) continue;
        least = distance;
        text = `${series.name ? `${series.name}: ` : ""}(${number(series.x[index])}, ${number(values[index])})`;
      }
    }
  }
  return text;
}
