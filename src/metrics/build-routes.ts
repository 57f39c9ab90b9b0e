import type { GraphDetails } from "../graph/index.ts";
import type { BuildDetails } from "../scheduler/index.ts";
import type { HistoryFilter } from "../state/index.ts";
import { BadRequestError, type Query } from "./query.ts";
import { type HttpReply, jsonReply, NOT_FOUND } from "./reply.ts";
import { redact } from "./status.ts";

const HISTORY_PAGE = 50;

export interface HistoryPage {
  readonly builds: readonly BuildDetails[];
  /** Those that have ended in the same time as these builds. */
  readonly graphs: readonly GraphDetails[];
  /** The `until` of the page that follows, if there is one. */
  readonly next: number | undefined;
}

export interface BuildSource {
  details(drvPath: string, until: number | undefined): Promise<BuildDetails | undefined>;
  history(filter: HistoryFilter): Promise<BuildDetails[]>;
  /** A live one, or one from the history. */
  graph(id: number): Promise<GraphDetails | undefined>;
  endedGraphs(filter: HistoryFilter): Promise<GraphDetails[]>;
}

export async function buildRoute(source: BuildSource, query: Query): Promise<HttpReply> {
  const drvPath = query.requiredText("drv");
  if (!drvPath.startsWith("/")) throw new BadRequestError("drv must be the path of a derivation");
  const details = await source.details(drvPath, query.wholeNumber("until"));
  return details ? jsonReply(details) : NOT_FOUND;
}

/** Earlier releases counted ids from 1, so their addresses also name the graph's start. */
export async function graphRoute(source: BuildSource, query: Query): Promise<HttpReply> {
  const graph = await source.graph(query.wholeNumber("id") ?? 0);
  const startedAt = query.wholeNumber("startedAt") ?? graph?.startedAt;
  return graph && graph.startedAt === startedAt ? jsonReply(graph) : NOT_FOUND;
}

export async function historyRoute(source: BuildSource, query: Query): Promise<HttpReply> {
  const machine = query.text("machine");
  const until = query.wholeNumber("until");
  const filter = {
    graph: query.wholeNumber("graph"),
    loose: query.text("match") === "loose",
    name: query.text("name"),
    machine,
    result: query.text("result"),
    client: query.text("client"),
    until,
    limit: HISTORY_PAGE + 1,
  };
  const found = await source.history(filter);
  const graphs = filter.graph === undefined ? await source.endedGraphs(filter) : [];
  // A search must not match the parts of a URI that replies leave out.
  const builds = found.filter((build) => redact(build.machine ?? "").includes(machine ?? ""));
  const beyond = [builds, graphs].flatMap((list) => list[HISTORY_PAGE]?.finishedAt ?? []);
  const older = beyond.length > 0 ? Math.max(...beyond) : undefined;
  const onPage = <T extends { readonly finishedAt?: number }>(list: readonly T[]): T[] =>
    list.slice(0, HISTORY_PAGE).filter(({ finishedAt = 0 }) => finishedAt >= (older ?? 0));
  // More than a page of builds may have ended in one millisecond.
  const next = older !== undefined && older === until ? older - 1 : older;
  return jsonReply({ builds: onPage(builds), graphs: onPage(graphs), next } satisfies HistoryPage);
}
