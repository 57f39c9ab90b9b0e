import type { BuildDetails } from "../../scheduler/index.ts";
import type { HistoryPage } from "../build-routes.ts";
import { addressOf, buildLink, fetchJson, pageLink, reopenView, type View } from "./address.ts";
import { stateLabel } from "./build-view.ts";
import { duration, part, shortName, table, update } from "./dom.ts";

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

export const HISTORY_VIEW: View = {
  open(parameters) {
    document.title = "History · Drover";
    for (const field of SEARCH_FIELDS) part(`search-${field}`).value = parameters[field] ?? "";
  },
  async load(parameters, signal) {
    const page = await fetchJson<HistoryPage>("history.json", parameters, signal);
    const rows = page?.builds.map(historyRow) ?? [];
    const columns = {
      Build: 28,
      Result: 10,
      Finished: 16,
      Machine: 20,
      Client: 10,
      Waited: 8,
      Ran: 8,
    };
    update("history", table(columns, rows, "No builds match.", rows.length));
    update(
      "history-pages",
      pageLink("Latest", parameters.until !== undefined && { until: "" }),
      pageLink("Older", typeof page?.next === "number" && { until: page.next }),
    );
    return false;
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
