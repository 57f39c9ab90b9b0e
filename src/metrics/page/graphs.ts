import type { GraphStatus } from "../../graph/index.ts";
import type { Status } from "../status.ts";
import { graphLink } from "./address.ts";
import { duration, element, part, update } from "./dom.ts";
import { shortened } from "./table.ts";

const MOST_GRAPHS = 40;

export function showGraphs({ graphs = [], time }: Status) {
  const [shown, more] = shortened([...graphs], MOST_GRAPHS);
  part("graphs-section").hidden = graphs.length === 0;
  update("graphs", ...shown.map((graph) => graphRow(graph, time)), more);
}

function graphRow(graph: GraphStatus, time: number) {
  const { name, client, startedAt, followers } = graph;
  const about = [client, `started ${duration(time - startedAt)} ago`];
  if (followers === 0) about.push("no client connected, so in the background");
  if (followers > 1) about.push(`${followers} clients connected`);
  return element(
    "div",
    { className: "graph" },
    element(
      "div",
      {},
      element("div", { className: "clip", title: name }, graphLink(graph)),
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
