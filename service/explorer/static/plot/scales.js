// Maps from values to pixels, and the round numbers at which an axis is marked.

import { number } from "../text.js";

/** The least and greatest of the finite values, or of the positive ones for a logarithmic scale. */
export function extent(lists, log = false) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) {
      if (!Number.isFinite(value) || (log && value <= 0)) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low <= high ? [low, high] : [1, 1];
}

export class Scale {
  /** `margin` is the share of the range that is added at each end. */
  constructor([low, high], { log = false, margin = 0, whole = false } = {}) {
    Object.assign(this, { log, whole, from: 0, to: 1 });
    if (log) [low, high] = [Math.log10(low), Math.log10(high)];
    // Halves throughout, since the difference of two doubles can overflow.
    const isFlat = high / 2 - low / 2 <= 1e-13 * Math.abs(high);
    const room = isFlat ? Math.abs(high) / 10 || 1 : 2 * margin * (high / 2 - low / 2);
    this.low = Math.max(low - room, -Number.MAX_VALUE);
    this.high = Math.min(high + room, Number.MAX_VALUE);
  }

  onto(from, to) {
    return Object.assign(this, { from, to });
  }

  /** NaN for a value that cannot be drawn. */
  at(value) {
    if (!Number.isFinite(value) || (this.log && value <= 0)) return NaN;
    const share = ((this.log ? Math.log10(value) : value) / 2 - this.low / 2) / (this.high / 2 - this.low / 2);
    return this.from + share * (this.to - this.from);
  }

  valueAt(pixel) {
    const share = (pixel - this.from) / (this.to - this.from);
    const value = (1 - share) * this.low + share * this.high;
    return this.log ? 10 ** value : value;
  }

  /** About `count` marks, as [value, label]. */
  ticks(count) {
    const values = this.log ? logTicks(this.low, this.high, count) : linearTicks(this.low, this.high, count, this.whole);
    return values.map((value) => [value, number(value, 14)]);
  }
}

function linearTicks(low, high, count, whole) {
  const rough = high / count - low / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(decade * [1, 2, 5, 10].find((factor) => 1.42 * factor * decade >= rough), whole ? 1 : 0);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return length <= 4 * count ? Array.from({ length }, (_, index) => (first + index) * step) : [];
}

function logTicks(low, high, count) {
  if (high - low < 1) return linearTicks(10 ** low, 10 ** high, count).filter((value) => value > 0);
  if (high - low > count / 2) return linearTicks(low, high, count, true).map((power) => 10 ** power);
  const powers = linearTicks(Math.floor(low), Math.ceil(high), 20, true);
  const values = powers.flatMap((power) => [1, 2, 5].map((factor) => factor * 10 ** power));
  return values.filter((value) => Math.log10(value) >= low && Math.log10(value) <= high);
}

/** The indices that put `values` in increasing order. */
export const order = (values) => Array.from(values.keys()).sort((a, b) => values[a] - values[b]);

/** The index of the entry of an increasing list that is nearest to `value`. */
export function nearest(sorted, value) {
  let [low, high] = [0, sorted.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle;
    else high = middle;
  }
  return value - sorted[low] <= sorted[high] - value ? low : high;
}
