import type {
  ClusterSession,
  LeaseUpdate,
  SessionListener,
  StoredActivity,
  StoredSupply,
  SyncResult,
} from "../backend.ts";
import type { Documents } from "../documents.ts";
import { documentsIn, PostgresConnection, UPSERT_DOCUMENT } from "./connection.ts";
import { Lock } from "./schema.ts";

/**
 * A scheduler holds its presence lock for as long as its session lasts. So if we can take that
 * lock, the scheduler is gone and its row is stale.
 */
const IS_GONE = `pg_try_advisory_xact_lock_shared(${Lock.Presence}, pid)`;

const SYNC = `with told as (
    insert into schedulers select pg_backend_pid(), $1::json where $1 is not null
    on conflict (pid) do update set activity = excluded.activity
  ) select
    (select coalesce(json_object_agg(pid, activity), '{}')
      from schedulers where not ${IS_GONE}) as peers,
    (select coalesce(json_object_agg(machine, builds), '{}') from uses) as uses,
    (select json_build_object('version', version, 'value', value)
      from documents where name = 'supply' and version <> $2) as supply`;

/** Owns one connection, whose advisory locks are our slots, our presence and the leadership. */
export class PostgresSession implements ClusterSession {
  readonly documents: Documents;
  readonly #connection: PostgresConnection;
  #leading = false;

  private constructor(connection: PostgresConnection) {
    this.#connection = connection;
    this.documents = documentsIn(connection.query.bind(connection));
  }

  static async open(url: string, listener: SessionListener): Promise<PostgresSession> {
    const connection = await PostgresConnection.open(url, listener.lost);
    await connection.query(`delete from schedulers where ${IS_GONE}`);
    const [{ self } = {}] = await connection.query(
      `select pg_backend_pid() as self, pg_advisory_lock(${Lock.Presence}, pg_backend_pid())`,
    );
    connection.onNotification((channel, pid, payload) => {
      const [, serial, machine, load] = /^\[(\d+), (".*"), (\d+)\]$/s.exec(payload) ?? [];
      if (channel === "drover_drains") listener.drainsChanged();
      else if (machine && pid !== self)
        listener.load(String(pid), Number(serial), JSON.parse(machine), Number(load));
    });
    await connection.query("listen drover_load; listen drover_drains");
    return new PostgresSession(connection);
  }

  async updateLeases(updates: readonly LeaseUpdate[], serial: number): Promise<number[][]> {
    const [row] = await this.#connection.query(
      "select trade($1, $2)",
      [JSON.stringify(updates), serial],
      "trade",
    );
    return row?.trade as number[][];
  }

  /** A session can always take its own lock, so its own row counts as gone and is left out. */
  async sync(activity: StoredActivity | undefined, knownSupply: number): Promise<SyncResult> {
    const [row] = await this.#connection.query(
      SYNC,
      [activity && JSON.stringify(activity), knownSupply],
      "sync",
    );
    return row as unknown as SyncResult;
  }

  async lead(wanted: boolean): Promise<boolean> {
    if (wanted === this.#leading) return wanted;
    const [row] = await this.#connection.query(
      `select ${wanted ? "pg_try_advisory_lock" : "pg_advisory_unlock"}(${Lock.Lead}, 0) as done`,
    );
    this.#leading = wanted && row?.done === true;
    return this.#leading;
  }

  async publish(supply: StoredSupply): Promise<number> {
    const uris = supply.machines.map(({ machine }) => machine.uri);
    const statement = `with forgotten as (delete from uses where machine <> all ($3))
      ${UPSERT_DOCUMENT}`;
    return Number(
      (await this.#connection.query(statement, ["supply", JSON.stringify(supply), uris]))[0]
        ?.version,
    );
  }

  close(): void {
    this.#connection.end();
  }
}
