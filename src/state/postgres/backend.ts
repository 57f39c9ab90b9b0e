import type { Backend, Link, LinkListener } from "../backend.ts";
import type { History } from "../history.ts";
import { insertBuilds, readBuild, selectBuilds, trimBuilds } from "../history-sql.ts";
import { PostgresLink } from "./link.ts";
import { documentsIn, type Row, Session } from "./session.ts";

/** Well before the server would end it. */
const IDLE_MS = 5000;

/** State that several schedulers share. History and drains have a session of their own, so that they never delay a lease. */
export class PostgresBackend implements Backend {
  readonly documents = documentsIn((text, values) => this.#query(text, values));
  readonly history: History = {
    append: async (entries, keep) => {
      for (const { text, values } of [insertBuilds(entries), trimBuilds(keep)])
        await this.#query(text, values);
    },
    search: async (filter) => {
      const { text, values } = selectBuilds(filter, "strpos");
      return (await this.#query(text, values)).map(readBuild);
    },
  };
  readonly #url: string;
  #session: Promise<Session> | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(url: string) {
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

  connect(listener: LinkListener): Promise<Link> {
    return PostgresLink.open(this.#url, listener);
  }

  async close(): Promise<void> {
    clearTimeout(this.#idleTimer);
    (await this.#session?.catch(() => undefined))?.end();
  }

  async #query(text: string, values?: unknown[]): Promise<Row[]> {
    const forget = (): void => {
      this.#session = undefined;
    };
    clearTimeout(this.#idleTimer);
    this.#session ??= Session.open(this.#url, forget);
    this.#session.catch(forget);
    const rows = await (await this.#session).query(text, values);
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => this.close(), IDLE_MS).unref();
    return rows;
  }
}
