import type { Clock, Timer } from "../../time/index.ts";
import type { Backend, ClusterSession, SessionListener } from "../backend.ts";
import { type Row, SqlHistory } from "../history-sql.ts";
import { PostgresSession } from "./cluster-session.ts";
import { documentsIn, PostgresConnection } from "./connection.ts";

/** An idle connection is closed after this time, well before the server would end it. */
const IDLE_MS = 5000;

/**
 * Owns the connection for history, drains and documents. Leases use a separate connection, so that
 * these queries never delay one.
 */
export class PostgresBackend implements Backend {
  readonly documents = documentsIn((text, values) => this.#query(text, values));
  readonly history = new SqlHistory("strpos", async (statements) => {
    let rows: Row[] = [];
    for (const { text, values } of statements) rows = await this.#query(text, values);
    return rows;
  });
  readonly #url: string;
  #connection: Promise<PostgresConnection> | undefined;
  #idleTimer: Timer | undefined;

  constructor(
    url: string,
    readonly clock: Clock,
  ) {
    this.#url = url;
  }

  async drained(): Promise<string[]> {
    return (await this.#query("select machine from drains")).map(({ machine }) => String(machine));
  }

  async setDrained(machine: string, drained: boolean): Promise<void> {
    const change = drained
      ? "insert into drains values ($1) on conflict do nothing"
      : "delete from drains where machine = $1";
    await this.#query(`with changed as (${change}) select pg_notify('drover_drains', '')`, [
      machine,
    ]);
  }

  connect(listener: SessionListener): Promise<ClusterSession> {
    return PostgresSession.open(this.#url, listener);
  }

  async close(): Promise<void> {
    this.#idleTimer?.cancel();
    (await this.#connection?.catch(() => undefined))?.end();
  }

  async #query(text: string, values?: unknown[]): Promise<Row[]> {
    const forget = (): void => {
      this.#connection = undefined;
    };
    this.#idleTimer?.cancel();
    this.#connection ??= PostgresConnection.open(this.#url, forget);
    this.#connection.catch(forget);
    const rows = await (await this.#connection).query(text, values);
    this.#idleTimer?.cancel();
    this.#idleTimer = this.clock.after(IDLE_MS, () => this.close());
    return rows;
  }
}
