import type { GraphDetails } from "../../graph/index.ts";
import type { HistoryPage } from "../build-routes.ts";
import { buildLink, fetchJson, type View } from "./address.ts";
import { stateLabel } from "./build-view.ts";
import { duration, element, shortName, update } from "./dom.ts";
import { stepsBar, stepsCaption } from "./graphs.ts";
import { historyPage } from "./history-view.ts";
import { table } from "./table.ts";

const SETTLING_MS = 10_000;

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

function summarySection(graph: GraphDetails) {
  const { name, client, startedAt, finishedAt, result, message, failures } = graph;
  const took = finishedAt ? ` · took ${duration(finishedAt - startedAt)}` : "";
  const about = `${client} · started ${new Date(startedAt).toLocaleString()}${took}`;
  const outcome = result ? [stateLabel(result), " "] : [];
  const reason = message && failures.length === 0 ? message.replace(/^was /, "It was ") : "";
  return element(
    "section",
    {},
    element("h2", {}, name, " ", ...outcome, element("span", { className: "faint" }, about)),
    reason && element("p", { className: "message" }, reason),
    stepsBar(graph),
    element("div", { className: "bar faint" }, ...stepsCaption(graph)),
  );
}

function failuresSection({ failures, finishedAt }: GraphDetails) {
  const rows = failures.map((step) => [buildLink(step, finishedAt), step.message ?? ""]);
  const steps = table({ Step: 32, Reason: 68 }, rows);
  return element("section", {}, element("h2", {}, "Failed steps"), steps);
}

function longestPathSection({ longestPath, longestPathSteps }: GraphDetails) {
  const more = longestPathSteps - longestPath.length;
  const explanation =
    "These steps must run one after another, so more builders cannot end it sooner.";
  return element(
    "section",
    {},
    element("h2", {}, "Longest path"),
    element("p", { className: "empty" }, explanation),
    stepsTable(longestPath),
    more > 0 ? element("p", { className: "empty" }, `and ${more} more`) : "",
  );
}

function buildsSection(page: HistoryPage | undefined) {
  const { rows, links } = historyPage(page, "None of its builds has ended.");
  const pages = element("div", { className: "pages" }, ...links);
  return element("section", {}, element("h2", {}, "Finished builds"), rows, pages);
}

export const GRAPH_VIEW: View = {
  open: () => update("graph-view"),
  async load({ id, startedAt, until }, signal) {
    const graph = await fetchJson<GraphDetails>("graph.json", { id, startedAt }, signal);
    if (!graph) {
      const text = "This graph is neither with this scheduler nor in its history.";
      update("graph-view", element("section", {}, text));
      // After a restart, its client brings it back.
      return true;
    }
    const builds = await fetchJson<HistoryPage>("history.json", { graph: id, until }, signal);
    document.title = `${graph.name} · Drover`;
    update(
      "graph-view",
      summarySection(graph),
      graph.failures.length > 0 ? failuresSection(graph) : "",
      graph.result ? "" : longestPathSection(graph),
      buildsSection(builds),
    );
    // The steps that it has cancelled end a moment after it.
    return !graph.finishedAt || Date.now() - graph.finishedAt < SETTLING_MS;
  },
};
