import type { ClientCost, ClientUsage, History, HistoryEntry, HistoryFilter } from "./history.ts";

export type Row = Record<string, unknown>;
type Value = string | number | null;

export interface Statement {
  readonly text: string;
  readonly values: Value[];
}

const COLUMNS = `drv_path, system, client, machine, attempts, result, message, finished_at,
  queue_seconds, upload_seconds, build_seconds, download_seconds, cost`;

/** Versions that lack these columns can go on using the table, so they are no new version. */
export const ADDED_COLUMNS = { cost: "float8", details: "text", tags: "text" } as const;
/** The columns of `graphs` but for its id. Nor is this table a new version. */
export const GRAPH_COLUMNS = `drv_path text, system text, client text, machine text,
  attempts integer, result text, message text, finished_at bigint, queue_seconds float8,
  upload_seconds float8, build_seconds float8, download_seconds float8, cost float8, details text,
  tags text, unique (finished_at, tags)`;
const FAILURES = "('failed', 'timed-out', 'error')";

/**
 * The tables `builds` and `graphs`, which have the same columns, in SQL that SQLite and PostgreSQL
 * both take. A row's `tags` are words such as "client:ci" and "graph:17", each between spaces.
 */
export class SqlHistory implements History {
  constructor(
    /** The dialect's function for the position of one text in another. */
    readonly find: "instr" | "strpos",
    /** Runs the statements in order, and returns the last one's rows. */
    readonly run: (statements: readonly Statement[], writes: boolean) => Promise<Row[]>,
  ) {}

  async append(entries: readonly HistoryEntry[], keep: number): Promise<void> {
    const statements = (["builds", "graphs"] as const).flatMap((table) => {
      const rows = entries.filter((entry) => tableOf(entry) === table);
      const text = `delete from ${table} where id <= (select max(id) from ${table}) - $1`;
      return rows.length > 0 ? [insertBuilds(table, rows), { text, values: [keep] }] : [];
    });
    await this.run(statements, true);
  }

  async search(filter: HistoryFilter): Promise<HistoryEntry[]> {
    return (await this.run([selectBuilds(filter, this.find)], false)).map(readBuild);
  }

  async costsByClient(since: number): Promise<ClientCost[]> {
    const text = `select client, count(*) as builds, sum(cost) as total from builds
      where cost is not null and finished_at >= $1 group by client order by total desc, client`;
    const rows = await this.run([{ text, values: [since] }], false);
    return rows.map(({ client, builds, total }) => ({
      client: String(client),
      builds: Number(builds),
      cost: Number(total),
    }));
  }

  async usageByClient(since: number): Promise<ClientUsage[]> {
    const text = `select client, count(*) as builds,
      count(*) filter (where result in ${FAILURES}) as failed,
      sum(upload_seconds + build_seconds) as slot, sum(queue_seconds) as wait
      from builds where finished_at >= $1 group by client order by slot desc, client`;
    return (await this.run([{ text, values: [since] }], false)).map((row) => ({
      client: String(row.client),
      builds: Number(row.builds),
      failed: Number(row.failed),
      slotSeconds: Number(row.slot),
      waitSeconds: Number(row.wait),
    }));
  }
}

function tableOf({ kind }: Pick<HistoryEntry, "kind">): "builds" | "graphs" {
  return kind === "graph" ? "graphs" : "builds";
}

function insertBuilds(table: string, entries: readonly HistoryEntry[]): Statement {
  const values: Value[] = [];
  const rows = entries.map(
    ({ seconds, cost = null, details, clients = [], graphs = [], ...entry }) => {
      const { drvPath, system, client, machine, attempts, result, message, finishedAt } = entry;
      const row = [drvPath, system, client, machine, attempts, result, message, finishedAt];
      row.push(seconds.queue, seconds.upload, seconds.build, seconds.download, cost);
      row.push(details === undefined ? null : JSON.stringify(details));
      const tags = [
        ...clients.map((name) => `client:${name}`),
        ...graphs.map((id) => `graph:${id}`),
      ];
      row.push(` ${tags.join(" ")} `);
      return `(${row.map((value) => `$${values.push(value)}`)})`;
    },
  );
  const text = `insert into ${table} (${COLUMNS}, details, tags) values ${rows}
    on conflict do nothing`;
  return { text, values };
}

/** It uses `find`, since LIKE would give "%" and "_" a meaning. */
function selectBuilds(filter: HistoryFilter, find: SqlHistory["find"]): Statement {
  const values: Value[] = [];
  const name = `substr(drv_path, ${find}(drv_path, '-') + 1)`;
  const subject = /\/|^[0-9a-z]{32}(-|$)/.test(filter.name ?? "") ? "drv_path" : name;
  // Nix prints the outputs that it wants after the path of a .drv.
  const sought = filter.name?.toLowerCase().replace(/(?<=\.drv)[\^!].*/, "");
  const anyFailure = filter.loose && filter.result === "failed";
  const hasTag = `${find}(tags, ' ' || ? || ' ') > 0`;
  const tests: [Value | undefined, string][] = [
    [sought, `${find}(lower(${subject}), ?) > 0`],
    [filter.build, filter.build?.includes("/") ? "drv_path = ?" : `${name} = (? || '.drv')`],
    [filter.machine, `${find}(machine, ?) > 0`],
    [filter.result, anyFailure ? `(result = ? or result in ${FAILURES})` : "result = ?"],
    [filter.client, filter.loose ? `${find}(lower(client), lower(?)) > 0` : "client = ?"],
    [filter.wantedBy && `client:${filter.wantedBy}`, `('client:' || client = ? or ${hasTag})`],
    [filter.graph === undefined ? undefined : `graph:${filter.graph}`, hasTag],
    [filter.system, "system = ?"],
    [filter.since, "finished_at >= ?"],
    [filter.until, "finished_at <= ?"],
  ];
  const conditions = tests.flatMap(([value, test]) =>
    value === undefined ? [] : test.replaceAll("?", () => `$${values.push(value)}`),
  );
  const where = ["true", ...conditions].join(" and ");
  const limit = `$${values.push(filter.limit)}`;
  const columns = filter.withDetails ? `${COLUMNS}, details` : COLUMNS;
  return {
    text: `select ${columns} from ${tableOf(filter)} where ${where}
      order by id desc limit ${limit}`,
    values,
  };
}

function readBuild(row: Row): HistoryEntry {
  const seconds = (phase: string): number => Number(row[`${phase}_seconds`]);
  return {
    drvPath: String(row.drv_path),
    system: String(row.system),
    client: String(row.client),
    machine: row.machine as string | null,
    attempts: Number(row.attempts),
    result: row.result as HistoryEntry["result"],
    message: String(row.message),
    finishedAt: Number(row.finished_at),
    seconds: {
      queue: seconds("queue"),
      upload: seconds("upload"),
      build: seconds("build"),
      download: seconds("download"),
    },
    cost: row.cost === null ? null : Number(row.cost),
    ...(typeof row.details === "string" && { details: JSON.parse(row.details) }),
  };
}
