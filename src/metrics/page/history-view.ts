import type { GraphDetails } from "../../graph/index.ts";
import type { BuildDetails } from "../../scheduler/index.ts";
import type { HistoryPage } from "../build-routes.ts";
import {
  addressOf,
  buildLink,
  currentAddress,
  fetchJson,
  graphLink,
  pageLink,
  reopenView,
  type View,
} from "./address.ts";
import { stateLabel } from "./build-view.ts";
import { duration, element, part, shortName, update } from "./dom.ts";
import { table } from "./table.ts";

const SEARCH_FIELDS = ["name", "machine", "client", "result"];

/** Leaves out today's date. */
function dayOrTime(time: number) {
  return new Date(time).toLocaleString("sv").replace(`${new Date().toLocaleDateString("sv")} `, "");
}

function historyRow(build: BuildDetails) {
  const { state, machine, client, finishedAt = 0, seconds } = build;
  return [
    buildLink(build, finishedAt),
    stateLabel(state),
    dayOrTime(finishedAt),
    shortName(machine),
    client,
    duration(1000 * seconds.queue),
    duration(1000 * (seconds.upload + seconds.build + seconds.download)),
  ];
}

function graphRow(graph: GraphDetails) {
  const { result = "", client, startedAt, finishedAt = startedAt, steps } = graph;
  return [
    element("span", {}, graphLink(graph), element("span", { className: "faint" }, " graph")),
    stateLabel(result),
    dayOrTime(finishedAt),
    `${steps.done} of ${steps.total} steps done`,
    client,
    "",
    duration(finishedAt - startedAt),
  ];
}

/** A table of finished builds and graphs, the latest first, and the links to its other pages. */
export function historyPage(page: HistoryPage | undefined, whenEmpty: string) {
  const rows = [...(page?.graphs ?? []), ...(page?.builds ?? [])]
    .sort((a, b) => (b.finishedAt ?? 0) - (a.finishedAt ?? 0))
    .map((each) => ("id" in each ? graphRow(each) : historyRow(each)));
  const columns = {
    Build: 28,
    Result: 10,
    Finished: 16,
    Machine: 20,
    Client: 10,
    Waited: 8,
    Ran: 8,
  };
  const links = [
    pageLink("Latest", currentAddress().parameters.until !== undefined && { until: "" }),
    pageLink("Older", typeof page?.next === "number" && { until: page.next }),
  ];
  return { rows: table(columns, rows, whenEmpty, rows.length), links };
}

export const HISTORY_VIEW: View = {
  open(parameters) {
    document.title = "History · Drover";
    for (const field of SEARCH_FIELDS) part(`search-${field}`).value = parameters[field] ?? "";
  },
  async load(parameters, signal) {
    const search = { ...parameters, match: "loose" };
    const page = await fetchJson<HistoryPage>("history.json", search, signal);
    const { rows, links } = historyPage(page, "No builds match.");
    update("history", rows);
    update("history-pages", ...links);
    return parameters.until === undefined;
  },
};

part("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const fields = SEARCH_FIELDS.map(
    (field) => [field, part(`search-${field}`).value.trim()] as const,
  );
  history.pushState(null, "", addressOf("history", Object.fromEntries(fields)));
  reopenView();
});
