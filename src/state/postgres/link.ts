import type { Supply } from "../../scheduler/index.ts";
import type { Activity, Link, LinkListener, News, Trade } from "../backend.ts";
import type { Documents } from "../documents.ts";
import { Lock } from "./schema.ts";
import { documentsIn, Session, UPSERT_DOCUMENT } from "./session.ts";

/** A scheduler holds its presence lock for as long as its session lasts. If that can be had, its row is left over. */
const IS_GONE = `pg_try_advisory_xact_lock_shared(${Lock.Presence}, pid)`;

const SYNC = `with told as (
    insert into schedulers select pg_backend_pid(), $1::json where $1 is not null
    on conflict (pid) do update set activity = excluded.activity
  ) select
    (select coalesce(json_object_agg(pid, activity), '{}') from schedulers where not ${IS_GONE}) as peers,
    (select coalesce(json_object_agg(machine, builds), '{}') from uses) as uses,
    (select json_build_object('version', version, 'value', value) from documents where name = 'supply' and version <> $2) as supply`;

/** Slots, presence and the lead are all advisory locks of this one session. */
export class PostgresLink implements Link {
  readonly documents: Documents;
  readonly #session: Session;
  #leading = false;

  private constructor(session: Session) {
    this.#session = session;
    this.documents = documentsIn(session.query.bind(session));
  }

  static async open(url: string, listener: LinkListener): Promise<PostgresLink> {
    const session = await Session.open(url, listener.lost);
    await session.query(`delete from schedulers where ${IS_GONE}`);
    const [{ self } = {}] = await session.query(
      `select pg_backend_pid() as self, pg_advisory_lock(${Lock.Presence}, pg_backend_pid())`,
    );
    session.onNotification((channel, pid, payload) => {
      const [, serial, machine, load] = /^\[(\d+), (".*"), (\d+)\]$/s.exec(payload) ?? [];
      if (channel === "drover_drains") listener.drainsChanged();
      else if (machine && pid !== self)
        listener.load(String(pid), Number(serial), JSON.parse(machine), Number(load));
    });
    await session.query("listen drover_load; listen drover_drains");
    return new PostgresLink(session);
  }

  async trade(trades: readonly Trade[], serial: number): Promise<number[][]> {
    const [row] = await this.#session.query(
      "select trade($1, $2)",
      [JSON.stringify(trades), serial],
      "trade",
    );
    return row?.trade as number[][];
  }

  /** A session can always take its own lock, so its own row counts as gone and is left out. */
  async sync(activity: Activity | undefined, knownSupply: number): Promise<News> {
    const [row] = await this.#session.query(
      SYNC,
      [activity && JSON.stringify(activity), knownSupply],
      "sync",
    );
    return row as unknown as News;
  }

  async lead(wanted: boolean): Promise<boolean> {
    if (wanted === this.#leading) return wanted;
    const [row] = await this.#session.query(
      `select ${wanted ? "pg_try_advisory_lock" : "pg_advisory_unlock"}(${Lock.Lead}, 0) as done`,
    );
    this.#leading = wanted && row?.done === true;
    return this.#leading;
  }

  async publish(supply: Supply): Promise<number> {
    const uris = supply.machines.map(({ machine }) => machine.uri);
    const statement = `with forgotten as (delete from uses where machine <> all ($3)) ${UPSERT_DOCUMENT}`;
    return Number(
      (await this.#session.query(statement, ["supply", JSON.stringify(supply), uris]))[0]?.version,
    );
  }

  close(): void {
    this.#session.end();
  }
}
