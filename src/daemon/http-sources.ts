import { graphSteps } from "../graph/index.ts";
import type { HttpSources } from "../metrics/index.ts";
import type { Components } from "./components.ts";
import { detailsOfEntry } from "./history-entry.ts";

/** What the HTTP server may read of a scheduler. */
export function httpSources(components: Components): HttpSources {
  return {
    scheduler: components.scheduler.events,
    provisioner: components.provisioning.events,
    logs: components.logs,
    builds: {
      details: (drvPath, until) => components.builds.details(drvPath, until),
      history: async (filter) => (await components.recorder.search(filter)).map(detailsOfEntry),
      graph(id) {
        const graph = components.gateway.graphs?.live().find((each) => each.id === id);
        return graph && { ...graph.status(), ...graphSteps(graph.runner) };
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
