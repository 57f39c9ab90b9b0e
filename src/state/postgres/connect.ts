import type { Client, ClientConfig } from "pg";
import { type DatabaseServer, type DatabaseUrl, parseDatabaseUrl } from "./database-url.ts";
import { refuseTransactionPooler } from "./pooler-check.ts";
import { tlsAttempts } from "./ssl-mode.ts";

const TIMEOUT_MS = 5000;
/** libpq's parameters that the driver takes under the same name. */
const DRIVER_PARAMETERS = ["user", "password", "options", "application_name", "sslnegotiation"];

/**
 * Connects to the first server of the URL that is a primary and gives this client a session of its
 * own.
 */
export async function connectToPrimary(text: string): Promise<Client> {
  const url = parseDatabaseUrl(text, process.env);
  const failures: string[] = [];
  for (const server of url.servers) {
    try {
      return await connectToServer(server, url);
    } catch (error) {
      const name = [server.host ?? "localhost", server.port].filter(Boolean).join(":");
      failures.push(url.servers.length > 1 ? `${name}: ${reasonOf(error)}` : reasonOf(error));
    }
  }
  throw new Error(failures.join("; "));
}

/** Describes an error. When all addresses of a name fail, Node gives a code but no message. */
export function reasonOf(error: unknown): string {
  const { message, code } = error as NodeJS.ErrnoException;
  return message || String(code);
}

async function connectToServer(
  server: DatabaseServer,
  { parameters }: DatabaseUrl,
): Promise<Client> {
  const common: ClientConfig = {
    application_name: "drover",
    ...Object.fromEntries([...parameters].filter(([name]) => DRIVER_PARAMETERS.includes(name))),
    ...server,
    database: parameters.get("dbname"),
    connectionTimeoutMillis: TIMEOUT_MS,
    query_timeout: TIMEOUT_MS,
  };
  // libpq never uses TLS on a Unix socket.
  const attempts = server.host?.startsWith("/") ? [false] : tlsAttempts(parameters);
  const logIn = (): Promise<Client> => logInWithFirst(attempts.map((ssl) => ({ ...common, ssl })));
  const client = await logIn();
  try {
    // A standby has advisory locks of its own, so a scheduler there would not exclude the others.
    const { rows } = await client.query(
      "select current_setting('transaction_read_only') = 'on' as read_only",
    );
    if (rows[0].read_only)
      throw new Error("the server is a standby, or read-only. Name the primary in the URL");
    await refuseTransactionPooler(client, logIn);
    return client;
  } catch (error) {
    client.end().catch(() => {});
    throw error;
  }
}

async function logInWithFirst(configs: readonly ClientConfig[]): Promise<Client> {
  const { default: pg } = await import("pg");
  const reasons = new Set<string>();
  for (const config of configs) {
    const client = new pg.Client(config);
    // A failure also rejects the call that is waiting, but an event without a listener would end
    // the process.
    client.on("error", () => {});
    try {
      await client.connect();
      return client;
    } catch (error) {
      client.end().catch(() => {});
      const reason = reasonOf(error);
      if (configs.length === 1 || !reason.includes("does not support SSL")) reasons.add(reason);
      // A server that does not answer with TLS will not answer without it either.
      if (reason === "timeout expired") break;
    }
  }
  throw new Error([...reasons].join("; "));
}
