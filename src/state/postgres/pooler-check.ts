import type { Client } from "pg";

const PROBE_ROUNDS = 3;

/**
 * Throws if a pooler lends the client's server session to other clients, as PgBouncer does in
 * transaction mode. Slots and the lead are locks of a session, so two schedulers would then both
 * hold them. Nothing is changed in the session, since it may be another program's next.
 */
export async function refuseTransactionPooler(
  client: Client,
  connectAgain: () => Promise<Client>,
): Promise<void> {
  const ownPid = await backendPid(client);
  // A pooler makes up the process id that it announces at login. If that is the real one, the
  // connection is direct.
  if (ownPid === (client as Client & { processID: number }).processID) return;

  const other = await connectAgain();
  try {
    // A pooler that reuses its latest session gives `other` ours. One that rotates changes ours
    // between two queries.
    for (let round = 0; round < PROBE_ROUNDS; round++) {
      const shared = (await backendPid(other)) === ownPid;
      if (
        shared ||
        (await backendPid(client)) !== ownPid ||
        (await backendPid(client)) !== ownPid
      ) {
        throw new Error(
          "the URL leads to a pooler in transaction or statement mode, " +
            "such as PgBouncer, where two schedulers " +
            "could hold the same lock. Connect to the server directly, or set pool_mode = session",
        );
      }
    }
  } finally {
    await other.end().catch(() => {});
  }
}

async function backendPid(client: Client): Promise<number> {
  return (await client.query("select pg_backend_pid() as pid")).rows[0].pid;
}
