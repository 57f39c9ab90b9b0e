import pLimit from "p-limit";
import type { Client } from "pg";
import type { Documents } from "../documents.ts";
import type { Row } from "../history-sql.ts";
import { connectToPrimary, reasonOf } from "./connect.ts";
import { migrate } from "./schema.ts";

/**
 * The server ends a session that is silent for this long, and with it the locks of a frozen or
 * vanished scheduler.
 */
const SESSION_TIMEOUT_MS = 10_000;

/** Owns one connection, and runs one query at a time on it. Any failure ends the connection. */
export class PostgresConnection {
  readonly #client: Client;
  readonly #onEnd: (reason: Error) => void;
  readonly #oneAtATime = pLimit(1);
  #ended: Error | undefined;

  private constructor(client: Client, onEnd: (reason: Error) => void) {
    this.#client = client;
    this.#onEnd = onEnd;
    client.on("error", (error) => this.end(error));
  }

  static async open(url: string, onEnd: (reason: Error) => void): Promise<PostgresConnection> {
    const client = await connectToPrimary(url).catch((error: Error) =>
      Promise.reject(describeFailure(error)),
    );
    let opened = false;
    const connection = new PostgresConnection(client, (reason) => opened && onEnd(reason));
    try {
      const timeouts = [
        "idle_session_timeout",
        "idle_in_transaction_session_timeout",
        "tcp_user_timeout",
      ];
      await client.query(
        "set search_path = drover; " +
          `${timeouts.map((name) => `set ${name} = ${SESSION_TIMEOUT_MS}`).join("; ")}`,
      );
      await migrate(client);
    } catch (error) {
      throw connection.end(error as Error);
    }
    opened = true;
    return connection;
  }

  /** A statement with a `name` is planned once. */
  query(text: string, values?: unknown[], name?: string): Promise<Row[]> {
    return this.#oneAtATime(async () => {
      if (this.#ended) throw this.#ended;
      return (
        await this.#client
          .query({ text, values, name })
          .catch((error) => Promise.reject(this.end(error)))
      ).rows;
    });
  }

  onNotification(listener: (channel: string, pid: number, payload: string) => void): void {
    this.#client.on("notification", ({ channel, processId, payload = "" }) =>
      listener(channel, processId, payload),
    );
  }

  /** Ends the connection, and returns the first reason that it was ended for. */
  end(cause: Error = new Error("the connection was closed")): Error {
    if (this.#ended) return this.#ended;
    this.#ended = describeFailure(cause);
    this.#client.end().catch(() => {});
    this.#onEnd(this.#ended);
    return this.#ended;
  }
}

function describeFailure(cause: Error): Error {
  return new Error(`PostgreSQL: ${reasonOf(cause)}`);
}

export const UPSERT_DOCUMENT = `insert into documents values ($1, 1, $2)
  on conflict (name) do update set value = excluded.value, version = documents.version + 1
  returning version`;

export function documentsIn(query: PostgresConnection["query"]): Documents {
  return {
    read: async (name) =>
      (await query("select value from documents where name = $1", [name]))[0]?.value,
    write: async (name, value) =>
      void (await query(UPSERT_DOCUMENT, [name, JSON.stringify(value)])),
  };
}
