import type { GraphDetails } from "../graph/index.ts";
import type { HttpSources } from "../metrics/index.ts";
import type { HistoryFilter } from "../state/index.ts";
import type { Components } from "./components.ts";
import { detailsOfEntry } from "./history-entry.ts";

/** What the HTTP server may read of a scheduler. */
export function httpSources(components: Components): HttpSources {
  const endedGraphs = async (filter: HistoryFilter): Promise<GraphDetails[]> => {
    const entries = await components.recorder.search({
      ...filter,
      kind: "graph",
      withDetails: true,
    });
    return entries.map(({ details }) => details as GraphDetails);
  };
  return {
    scheduler: components.scheduler.events,
    provisioner: components.provisioning.events,
    logs: components.logs,
    builds: {
      details: (drvPath, until) => components.builds.details(drvPath, until),
      history: async (filter) => (await components.recorder.search(filter)).map(detailsOfEntry),
      endedGraphs,
      async graph(id) {
        const live = components.gateway.graphs?.find(id);
        return live?.details() ?? (await endedGraphs({ graph: id, limit: 1 }))[0];
      },
    },
    access() {
      const { allowedHosts, listen = "", logs } = components.config;
      const ownName = listen.replace(/:\d+$/, "");
      return { allowedHosts: [ownName, ...allowedHosts], logs, logToken: components.logToken };
    },
    status: (window) => components.status(window),
  };
}
