import type { GraphStatus, GraphSteps } from "../graph/index.ts";
import type { BuildDetails } from "../scheduler/index.ts";
import type { HistoryFilter } from "../state/index.ts";
import { BadRequestError, type Query } from "./query.ts";
import { type HttpReply, jsonReply, NOT_FOUND } from "./reply.ts";
import { redact } from "./status.ts";

const HISTORY_PAGE = 50;

export type GraphDetails = GraphStatus & GraphSteps;

export interface HistoryPage {
  readonly builds: readonly BuildDetails[];
  /** The `until` of the page that follows, if there is one. */
  readonly next: number | undefined;
}

export interface BuildSource {
  details(drvPath: string, until: number | undefined): Promise<BuildDetails | undefined>;
  history(filter: HistoryFilter): Promise<BuildDetails[]>;
  graph(id: number): GraphDetails | undefined;
}

export async function buildRoute(source: BuildSource, query: Query): Promise<HttpReply> {
  const drvPath = query.requiredText("drv");
  if (!drvPath.startsWith("/")) throw new BadRequestError("drv must be the path of a derivation");
  const details = await source.details(drvPath, query.wholeNumber("until"));
  return details ? jsonReply(details) : NOT_FOUND;
}

/** Ids start again with each scheduler, so an address also names the graph's start. */
export function graphRoute(source: BuildSource, query: Query): HttpReply {
  const graph = source.graph(query.wholeNumber("id") ?? 0);
  const startedAt = query.wholeNumber("startedAt") ?? graph?.startedAt;
  return graph && graph.startedAt === startedAt ? jsonReply(graph) : NOT_FOUND;
}

export async function historyRoute(source: BuildSource, query: Query): Promise<HttpReply> {
  const machine = query.text("machine");
  const until = query.wholeNumber("until");
  const found = await source.history({
    name: query.text("name"),
    machine,
    result: query.text("result"),
    client: query.text("client"),
    until,
    limit: HISTORY_PAGE + 1,
  });
  // A search must not match the parts of a URI that replies leave out.
  const builds = found.filter((build) => redact(build.machine ?? "").includes(machine ?? ""));
  const older = builds[HISTORY_PAGE]?.finishedAt;
  // More than a page of builds may have ended in one millisecond.
  const next = older !== undefined && older === until ? older - 1 : older;
  return jsonReply({ builds: builds.slice(0, HISTORY_PAGE), next } satisfies HistoryPage);
}
