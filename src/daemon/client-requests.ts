import { checkClientName, notPrivileged } from "../gateway/index.ts";
import type { Status } from "../metrics/index.ts";
import { redact } from "../metrics/index.ts";
import { parseStorePath } from "../nix/index.ts";
import { type RelayConnection, VERSION } from "../relay/index.ts";
import type { HistoryEntry, HistoryFilter } from "../state/index.ts";
import type { Components } from "./components.ts";
import { answerRequest } from "./control.ts";
import { RequestPacer } from "./request-pacer.ts";
import type { Requests } from "./requests.ts";
import { readMachines, requestsOf } from "./requests.ts";

const MAX_LISTED_BUILDS = 1000;

/** Answers the `drover` commands of the gateway's clients. */
export function clientRequestService(
  components: Components,
): (relay: RelayConnection) => Promise<void> {
  const pacer = new RequestPacer(components.clock);
  return async (relay) => {
    const [, request = "", trust, client = ""] = /^(\w+) (\w+) (.*)$/s.exec(relay.hello.name) ?? [];
    const requests = requestsOfClient(components, client, trust === "trusted");
    try {
      checkClientName(client);
      await pacer.run(client, async () => {
        if (!relay.gone.aborted) await answerRequest(relay, requests, request);
      });
    } catch (error) {
      await answerRequest(relay, { [request]: () => Promise.reject(error) }, request);
    }
  };
}

/** A client reaches its own builds, and learns of the others only how busy they keep the farm. */
function requestsOfClient(
  components: Components,
  client: string,
  trusted: boolean,
): Partial<Requests> {
  const all = requestsOf(components);
  const { uploads, pins, recorder } = components;
  const builds = components.builds.of(client);
  const requireTrust = (action: string): void => {
    if (!trusted) throw new Error(notPrivileged(action));
  };
  /** A shared build is shown as the client's own, without the words of another who cancelled it. */
  const asOwn = <T extends { readonly message?: string }>(build: T): T => {
    const by = /^was cancelled by (\S+?)(:|$)/.exec(build.message ?? "")?.[1];
    return { ...build, client, ...(by && by !== client && { message: "was cancelled" }) };
  };
  const search = async (filter: HistoryFilter): Promise<HistoryEntry[]> => {
    const limit = Math.min(filter.limit, MAX_LISTED_BUILDS);
    // A search for another client's name would tell which builds that one has had too.
    const own = { wantedBy: client, client: undefined };
    const entries = await recorder.search({ ...filter, ...own, limit });
    const isOther = filter.client !== undefined && filter.client !== client;
    return isOther ? [] : redacted(entries.map(asOwn));
  };
  return {
    status: async () => redacted(await statusFor(components, client)),
    builds: search,
    graphs: (filter) => search({ ...filter, kind: "graph" }),
    async build(build) {
      const details = await builds.details(build);
      return redacted({ details: details && asOwn(details) });
    },
    log: async (request) => ((await builds.has(request.drvPath)) ? all.log(request) : {}),
    cancel: (request) => builds.cancel({ ...request, user: client }),
    async usage(period) {
      const report = await all.usage(period);
      return { ...report, clients: report.clients.filter((usage) => usage.client === client) };
    },
    uploads: async ({ retry }) => redacted(await uploads.reports(retry, client)),
    addUploads({ paths, caches }) {
      requireTrust("have paths signed and published");
      return uploads.add({ paths: paths.map(parseStorePath), caches }, client);
    },
    pins: async () => (await pins.files.all()).filter((pin) => pin.client === client),
    pin({ name, paths }) {
      requireTrust("change pins");
      return pins.pin({ name, paths }, client);
    },
    async unpin(name) {
      requireTrust("change pins");
      await pins.unpin(name, client);
      return { name };
    },
  };
}

async function statusFor(components: Components, client: string): Promise<Status> {
  const { scheduler, gateway, uploads, clock } = components;
  await readMachines(components);
  const snapshot = scheduler.snapshot(client);
  const graphs = (gateway.graphs?.live() ?? []).filter((graph) => graph.client.name === client);
  return {
    version: VERSION,
    time: clock.now(),
    ...snapshot,
    // The reason for which a machine is down can name another client's build.
    machines: snapshot.machines.map((machine) => ({ ...machine, reason: undefined })),
    graphs: graphs.map((graph) => graph.status()),
    caches: uploads.summaries(client),
    problems: uploads.problems(client).map((message) => ({ message })),
    pools: [],
    rebuilds: [],
    recent: [],
  };
}

/** Leaves out what the page leaves out, such as the names of key files. */
function redacted<T>(report: T): T {
  const plain = (_: string, value: unknown): unknown =>
    typeof value === "string" ? redact(value) : value;
  return JSON.parse(JSON.stringify(report, plain));
}
