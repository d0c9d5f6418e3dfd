// A model's ambit set and kernels, as /v1/shape gives them.

import { chart } from "../plot/chart.js";
import { Panel, card, pending, remark, wide } from "./parts.js";

function setChart({ sets, across }, height) {
  // Time runs to the right, so the set trails off to the left of the point that it belongs to.
  const series = sets.map(({ name, lags, lower, upper }) => ({
    x: lags.map((lag) => -lag), low: lower, y: upper, edged: true, name: sets.length > 1 && name,
  }));
  if (across !== "ξ") series.push({ x: [0], y: [0], dots: true, colour: 5 });
  return chart({ series, xLabel: "s − t", yLabel: across, height, title: "The ambit set" });
}

function kernelChart(kernels, height) {
  const series = kernels.map(({ name, at, values }) => ({ x: at, y: values, name: kernels.length > 1 && name }));
  return chart({ series, xLabel: kernels[0].argument, yLabel: kernels.length > 1 ? "weight" : kernels[0].name, zero: true, height });
}

/** Each picture as [label, draw]. Kernels of one argument share a picture. */
function pictures(shape) {
  const byArgument = Map.groupBy(shape.kernels, ({ argument }) => argument);
  const cut = shape.sets.some(({ whole }) => !whole) && "The set goes on beyond the picture.";
  return [
    ...(shape.sets.length ? [["Ambit set", (height) => [setChart(shape, height), cut && remark(cut)]]] : []),
    ...[...byArgument].map(([argument, kernels]) => [`Kernel by ${argument}`, (height) => kernelChart(kernels, height)]),
  ];
}

export const shape = ({ reply }) => ({
  main: pictures(reply).map(([label, draw], index) => (index ? card(label, draw(250)) : wide(label, draw(340)))),
});

/** The card that goes with any other result. */
export function shapeCard({ request, reply, ask, choices }) {
  const model = reply.model ?? request.model;
  const draw = (found) => {
    const [panel, all] = [new Panel(choices), pictures(found)];
    const chosen = panel.menu("Picture", all.map(([label]) => label));
    return [all.length > 0 && panel.showing(() => all[chosen()][1](250)), found.notes.length > 0 && remark(found.notes.join(" "))];
  };
  return card("Ambit set and kernel", pending(ask("/v1/shape", { model, point: lastPlace(request, reply) }).then(draw)));
}

function lastPlace(request, reply) {
  if (request.grid && reply.axes) return Object.entries(reply.axes).map(([name, at]) => at[name === "t" ? at.length - 1 : at.length >> 1]);
  const { points } = (request.contracts ?? request.portfolio)?.[0] ?? request;
  return points ? [points.at(-1)].flat() : undefined;
}
