import type { GraphDetails } from "../build-routes.ts";
import { addressOf, buildLink, fetchJson, type View } from "./address.ts";
import { stateLabel } from "./build-view.ts";
import { duration, element, shortName, table, update } from "./dom.ts";
import { stepsBar, stepsCaption } from "./graphs.ts";

function stepsTable(steps: GraphDetails["longestPath"]) {
  const longest = Math.max(...steps.map(({ seconds }) => seconds));
  const rows = steps.map((step) => {
    const width = `${(100 * step.seconds) / longest}%`;
    return [
      buildLink(step),
      stateLabel(step.state),
      shortName(step.machine),
      duration(1000 * step.seconds),
      element(
        "div",
        { className: "steps bare" },
        element("i", { className: "build", style: { width } }),
      ),
    ];
  });
  const columns = { Step: 32, State: 16, Machine: 18, Estimate: 12, "": 22 };
  return table(columns, rows, "No step is left.", rows.length);
}

function showGraph(graph: GraphDetails) {
  const { name, client, startedAt, longestPath, longestPathSteps, failures } = graph;
  const more = longestPathSteps - longestPath.length;
  const about = `${client} · started ${new Date(startedAt).toLocaleString()}`;
  const explanation =
    "These steps must run one after another, so more builders cannot end it sooner.";
  document.title = `${name} · Drover`;
  update(
    "graph-view",
    element(
      "section",
      {},
      element("h2", {}, name, " ", element("span", { className: "faint" }, about)),
      stepsBar(graph),
      element("div", { className: "bar faint" }, ...stepsCaption(graph)),
    ),
    element(
      "section",
      {},
      element("h2", {}, "Longest path"),
      element("p", { className: "empty" }, explanation),
      stepsTable(longestPath),
      more > 0 ? element("p", { className: "empty" }, `and ${more} more`) : "",
    ),
    failures.length > 0
      ? element("section", {}, element("h2", {}, "Failed steps"), stepsTable(failures))
      : "",
  );
}

export const GRAPH_VIEW: View = {
  open: () => update("graph-view"),
  async load({ id, startedAt }, signal) {
    const graph = await fetchJson<GraphDetails>("graph.json", { id, startedAt }, signal);
    const link = element("a", { href: addressOf("history", {}) }, "the history");
    if (graph) showGraph(graph);
    else
      update(
        "graph-view",
        element("section", {}, "This graph has ended. Its builds are in ", link, "."),
      );
    return graph !== undefined;
  },
};
