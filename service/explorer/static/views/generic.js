// Any reply at all, by the form of its fields.

import { chart } from "../plot/chart.js";
import { isObject, words } from "../text.js";
import { card, facts, table } from "./parts.js";

const SHOWN_ELSEWHERE = ["notes", "accuracy", "method", "seed", "error"];
const FEWEST_TO_PLOT = 8;

function cardsOf(title, object) {
  const entries = Object.entries(object).filter(([name]) => !SHOWN_ELSEWHERE.includes(name));
  const plain = entries.filter(([, value]) => value === null || typeof value !== "object");
  return [
    plain.length > 0 && card(title, facts(Object.fromEntries(plain.map(([name, value]) => [words(name), value])))),
    entries.map(([name, value]) => (isObject(value) ? cardsOf(words(name), value) : value?.map && listCard(words(name), value))),
  ];
}

function listCard(title, items) {
  if (!items.length) return null;
  const index = [...items.keys()];
  if (items.every(isObject)) {
    return card(title, table(Object.fromEntries(Object.keys(items[0]).map((name) => [words(name), items.map((item) => item[name])]))));
  }
  const plotted = items.length >= FEWEST_TO_PLOT && items.every((item) => item === null || typeof item === "number");
  return card(title, plotted ? chart({ series: [{ x: index, y: items }], xLabel: "index", yLabel: title }) : table({ index, [title]: items }));
}

export const generic = ({ reply }) => ({ main: cardsOf("Reply", reply) });
