import type { ClientCost, History, HistoryEntry, HistoryFilter } from "./history.ts";

export type Row = Record<string, unknown>;
type Value = string | number | null;

export interface Statement {
  readonly text: string;
  readonly values: Value[];
}

const COLUMNS = `drv_path, system, client, machine, attempts, result, message, finished_at,
  queue_seconds, upload_seconds, build_seconds, download_seconds, cost`;

/** Versions that lack these columns can go on using the table, so they are no new version. */
export const ADDED_COLUMNS = { cost: "float8", details: "text" } as const;

/** The `builds` table, in SQL that SQLite and PostgreSQL both take. */
export class SqlHistory implements History {
  constructor(
    /** The dialect's function for the position of one text in another. */
    readonly find: "instr" | "strpos",
    /** Runs the statements in order, and returns the last one's rows. */
    readonly run: (statements: readonly Statement[], writes: boolean) => Promise<Row[]>,
  ) {}

  async append(entries: readonly HistoryEntry[], keep: number): Promise<void> {
    const text = "delete from builds where id <= (select max(id) from builds) - $1";
    await this.run([insertBuilds(entries), { text, values: [keep] }], true);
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
}

function insertBuilds(entries: readonly HistoryEntry[]): Statement {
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

/** It uses `find`, since LIKE would give "%" and "_" a meaning. */
function selectBuilds(filter: HistoryFilter, find: SqlHistory["find"]): Statement {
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
