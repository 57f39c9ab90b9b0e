import type { GraphStatus } from "../../graph/index.ts";
import type { Status } from "../status.ts";
import { addressOf } from "./address.ts";
import { duration, element, part, update } from "./dom.ts";

const MOST_GRAPHS = 40;

export function showGraphs({ graphs = [], time }: Status) {
  const more = graphs.length - MOST_GRAPHS;
  part("graphs-section").hidden = graphs.length === 0;
  update(
    "graphs",
    ...graphs.slice(0, MOST_GRAPHS).map((graph) => graphRow(graph, time)),
    more > 0 ? element("p", { className: "empty" }, `and ${more} more`) : "",
  );
}

function graphRow(graph: GraphStatus, time: number) {
  const { id, name, client, startedAt, followers } = graph;
  const link = element("a", { href: addressOf("graph", { id, startedAt }) }, name);
  const about = [client, `started ${duration(time - startedAt)} ago`];
  if (followers === 0) about.push("no client connected");
  if (followers > 1) about.push(`${followers} clients connected`);
  return element(
    "div",
    { className: "graph" },
    element(
      "div",
      {},
      element("div", { className: "clip", title: name }, link),
      element("small", { className: "clip" }, about.join(" · ")),
    ),
    element("div", {}, stepsBar(graph), element("small", {}, ...stepsCaption(graph))),
  );
}

export function stepsBar({ name, state, steps: { total, done, running, failed } }: GraphStatus) {
  const segments = Object.entries({ build: done, bad: failed, running })
    .filter(([, count]) => count > 0)
    .map(([className, count]) =>
      element("i", { className, style: { width: `${(100 * count) / total}%` } }),
    );
  const bar = element("div", { className: "steps" }, ...segments);
  bar.setAttribute("role", "progressbar");
  bar.setAttribute("aria-label", name);
  if (state === "planning") return bar;
  bar.setAttribute("aria-valuemax", String(total));
  bar.setAttribute("aria-valuenow", String(done));
  return bar;
}

export function stepsCaption({ state, steps, longestPathSeconds, longestPathSteps }: GraphStatus) {
  if (state === "planning") return ["planning"];
  const counts = element(
    "span",
    {},
    `${steps.done} of ${steps.total} done, ${steps.running} running`,
  );
  if (steps.failed > 0)
    counts.append(", ", element("span", { className: "failed" }, `${steps.failed} failed`));
  if (longestPathSteps === 0) return [counts];
  const path =
    `longest path left: about ${duration(1000 * longestPathSeconds)}, ` +
    `${longestPathSteps} ${longestPathSteps === 1 ? "step" : "steps"}`;
  return [counts, element("span", {}, path)];
}
