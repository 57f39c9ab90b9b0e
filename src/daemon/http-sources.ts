import { graphSteps } from "../graph/index.ts";
import type { Sources } from "../metrics/index.ts";
import { withoutLogTail } from "../nix/index.ts";
import type { BuildDetails } from "../scheduler/index.ts";
import type { Components } from "./components.ts";
import { detailsOfEntry } from "./history-entry.ts";

/** What the HTTP server may read of a scheduler. */
export function httpSources(components: Components): Sources {
  return {
    scheduler: components.scheduler.events,
    provisioner: components.provisioning.events,
    logs: components.logs,
    builds: {
      async details(drvPath, until) {
        const details = await components.builds.details(drvPath, until);
        return details && withoutQuotedLog(details);
      },
      async history(filter) {
        return (await components.recorder.search(filter)).map(detailsOfEntry).map(withoutQuotedLog);
      },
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

function withoutQuotedLog(details: BuildDetails): BuildDetails {
  return {
    ...details,
    message: details.message && withoutLogTail(details.message),
    attempts: details.attempts.map((attempt) => ({
      ...attempt,
      fault: attempt.fault && withoutLogTail(attempt.fault),
    })),
  };
}
