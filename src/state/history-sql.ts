import type { ClientCost, HistoryEntry, HistoryFilter } from "./history.ts";

// The `builds` table, in SQL that SQLite and PostgreSQL both take.

export type Value = string | number | null;

export interface Statement {
  readonly text: string;
  readonly values: Value[];
}

const COLUMNS = `drv_path, system, client, machine, attempts, result, message, finished_at,
  queue_seconds, upload_seconds, build_seconds, download_seconds, cost`;

/** Versions that lack these columns can go on using the table, so they are no new version. */
export const ADDED_COLUMNS = { cost: "float8", details: "text" } as const;

export function insertBuilds(entries: readonly HistoryEntry[]): Statement {
  const values: Value[] = [];
  const rows = entries.map(({ seconds, cost = null, details, ...entry }) => {
    const { drvPath, system, client, machine, attempts, result, message, finishedAt } = entry;
    const row = [drvPath, system, client, machine, attempts, result, message, finishedAt];
    row.push(seconds.queue, seconds.upload, seconds.build, seconds.download, cost);
    row.push(details === undefined ? null : JSON.stringify(details));
    return `(${row.map((value) => `$${values.push(value)}`)})`;
  });
  const text = `insert into builds (${COLUMNS}, details) values ${rows} on conflict do nothing`;
  return { text, values };
}

export function trimBuilds(keep: number): Statement {
  return {
    text: "delete from builds where id <= (select max(id) from builds) - $1",
    values: [keep],
  };
}

/**
 * `find` is the dialect's function for the position of one text in another. LIKE would give "%" and
 * "_" a meaning.
 */
export function selectBuilds(filter: HistoryFilter, find: "instr" | "strpos"): Statement {
  const values: Value[] = [];
  const name = `substr(drv_path, ${find}(drv_path, '-') + 1)`;
  const subject = filter.name?.includes("/") ? "drv_path" : name;
  const tests: [Value | undefined, string][] = [
    [filter.name, `${find}(${subject}, ?) > 0`],
    [filter.build, filter.build?.includes("/") ? "drv_path = ?" : `${name} = (? || '.drv')`],
    [filter.machine, `${find}(machine, ?) > 0`],
    [filter.result, "result = ?"],
    [filter.client, "client = ?"],
    [filter.system, "system = ?"],
    [filter.since, "finished_at >= ?"],
    [filter.until, "finished_at <= ?"],
  ];
  const conditions = tests.flatMap(([value, test]) =>
    value === undefined ? [] : test.replace("?", () => `$${values.push(value)}`),
  );
  const where = ["true", ...conditions].join(" and ");
  const limit = `$${values.push(filter.limit)}`;
  const columns = filter.withDetails ? `${COLUMNS}, details` : COLUMNS;
  return {
    text: `select ${columns} from builds where ${where} order by id desc limit ${limit}`,
    values,
  };
}

export function readBuild(row: Record<string, unknown>): HistoryEntry {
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

export function selectClientCosts(since: number): Statement {
  return {
    text: `select client, count(*) as builds, sum(cost) as total from builds
      where cost is not null and finished_at >= $1 group by client order by total desc, client`,
    values: [since],
  };
}

export function readClientCost(row: Record<string, unknown>): ClientCost {
  return { client: String(row.client), builds: Number(row.builds), cost: Number(row.total) };
}
