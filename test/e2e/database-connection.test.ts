import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { PostgresBackend } from "../../src/state/index.ts";
import { connectToPrimary } from "../../src/state/postgres/connect.ts";
import { systemClock } from "../../src/time/index.ts";
import { Lab } from "../farm/lab.ts";
import { Postgres } from "../farm/postgres.ts";

const lab = new Lab();
const servers = {};

/**
 * Makes a self-signed certificate for localhost, and returns the files that make a server use it.
 */
function certificate(name) {
  const [crt, key] = ["crt", "key"].map((suffix) => join(lab.dir, `${name}.${suffix}`));
  const args =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost".split(" ");
  execFileSync("openssl", [...args, "-out", crt, "-keyout", key], { stdio: "ignore" });
  return {
    "server.crt": readFileSync(crt),
    "server.key": readFileSync(key),
    "postgresql.auto.conf": "ssl = on",
  };
}

async function connect(url) {
  const session = await new PostgresBackend(url, systemClock).connect({
    load() {},
    drainsChanged() {},
    lost() {},
  });
  lab.defer(() => session.close());
  return session;
}

beforeAll(async () => {
  vi.stubEnv("HOME", lab.dir);
  servers.plain = await Postgres.start(lab, "plain");
  servers.tls = await Postgres.start(lab, "tls");
  await servers.tls.query("create role only_tls login; create role only_plain login");
  const rules = [
    "hostnossl all only_tls all reject",
    "hostssl all only_plain all reject",
    "host all all all trust",
  ];
  certificate("other");
  await servers.tls.restartWith({ ...certificate("server"), "pg_hba.conf": rules.join("\n") });
});
afterAll(() => lab.close());

test.each([
  ["tls", "drover@127.0.0.1", "", "encrypted"],
  ["plain", "drover@127.0.0.1", "", "plain"],
  ["tls", "drover@127.0.0.1", "sslmode=disable", "plain"],
  ["tls", "drover@127.0.0.1", "sslmode=allow", "plain"],
  ["tls", "only_tls@127.0.0.1", "sslmode=allow", "encrypted"],
  ["tls", "only_plain@127.0.0.1", "sslmode=prefer", "plain"],
  ["tls", "drover@127.0.0.1", "sslmode=require", "encrypted"],
  ["plain", "drover@127.0.0.1", "sslmode=require", "refused"],
  ["tls", "drover@127.0.0.1", "sslmode=require&sslrootcert=DIR/other.crt", "refused"],
  ["tls", "drover@127.0.0.1", "sslmode=verify-ca", "refused"],
  ["tls", "drover@127.0.0.1", "sslmode=verify-ca&sslrootcert=DIR/server.crt", "encrypted"],
  ["tls", "drover@127.0.0.1", "sslmode=verify-ca&sslrootcert=DIR/other.crt", "refused"],
  ["tls", "drover@127.0.0.1", "sslmode=verify-full&sslrootcert=DIR/server.crt", "refused"],
  ["tls", "drover@localhost", "sslmode=verify-full&sslrootcert=DIR/server.crt", "encrypted"],
  ["tls", "drover@localhost", "sslmode=verify-full", "refused"],
  ["tls", "drover@localhost", "sslmode=required", "refused"],
])(
  "on the %s server, %s with %j is %s, as it is for psql",
  async (server, login, query, expected) => {
    const url = `postgres://${login}:${servers[server].port}/postgres?${query.replace("DIR", lab.dir)}`;
    const sql =
      "select case when ssl then 'encrypted' else 'plain' end as how from pg_stat_ssl where pid = pg_backend_pid()";
    const client = await connectToPrimary(url).catch(() => undefined);
    const ours = client
      ? (await client.query(sql).finally(() => client.end())).rows[0].how
      : "refused";
    const psql = await servers[server].psql(url, sql).done;
    expect([ours, psql.stdout.trim() || "refused"]).toEqual([expected, expected]);
  },
);

describe("behind PgBouncer", () => {
  test.each([
    "pool_mode = transaction",
    "pool_mode = transaction\nserver_round_robin = 1",
    "pool_mode = transaction\ndefault_pool_size = 1",
    "pool_mode = statement",
  ])("%j is refused, and the pooled sessions are left as they were", async (settings) => {
    const url = await servers.plain.behindPgBouncer(settings);
    const others = [new pg.Client(url), new pg.Client(url)];
    for (const other of others) await other.connect();
    await Promise.all(others.map((other) => other.query("select pg_sleep(0.1)")));

    await expect(connect(url)).rejects.toThrow("pool_mode = session");
    await expect(new PostgresBackend(url, systemClock).drained()).rejects.toThrow(
      "pool_mode = session",
    );
    for (const other of others) {
      expect((await other.query("show search_path")).rows[0].search_path).not.toContain("drover");
      await other.end();
    }
  });

  test("in session mode, only one of two schedulers leads", async () => {
    const url = await servers.plain.behindPgBouncer("pool_mode = session");
    const sessions = [await connect(url), await connect(url)];
    expect([await sessions[0].lead(true), await sessions[1].lead(true)]).toEqual([true, false]);
  });
});

test("of several hosts, those that are down or standbys are skipped", async () => {
  const standby = await Postgres.start(lab, "standby");
  await standby.restartWith({ "standby.signal": "" });
  const url = (...ports) =>
    `postgres://drover@${ports.map((port) => `127.0.0.1:${port}`).join(",")}/postgres`;
  const client = await connectToPrimary(url(1, standby.port, servers.plain.port));
  expect((await client.query("show port").finally(() => client.end())).rows).toEqual([
    { port: `${servers.plain.port}` },
  ]);
  await expect(connect(url(1, standby.port))).rejects.toThrow(
    /:1: .*ECONNREFUSED.*; .* is a standby/,
  );
});

test("a user without CREATE on the database is told the statement that makes it work", async () => {
  await servers.tls.query("create role limited login");
  const url = servers.tls.url.replace("drover:", "limited:");
  const { message } = await connect(url).catch((error) => error);
  await servers.tls.query(/run: (.*)/.exec(message)[1]);
  expect(await (await connect(url)).lead(true)).toBe(true);
});
