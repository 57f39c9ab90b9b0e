import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import pg from "pg";
import { labConfig, which } from "./lab.ts";
import { freePort } from "./process.ts";

function programs() {
  const versions = existsSync("/usr/lib/postgresql")
    ? readdirSync("/usr/lib/postgresql").sort((a, b) => b - a)
    : [];
  return (
    versions
      .map((version) => `/usr/lib/postgresql/${version}/bin`)
      .find((bin) => existsSync(`${bin}/initdb`)) ?? dirname(which("initdb"))
  );
}

/** A PostgreSQL server of its own, on loopback. */
export class Postgres {
  static async start(lab, name = "postgres") {
    const server = new Postgres();
    // It refuses to run as root.
    const [uid, gid] =
      process.getuid() === 0
        ? ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "nobody"])))
        : [];
    Object.assign(server, {
      lab,
      data: join(lab.dir, name),
      port: await freePort(),
      user: { uid, gid },
    });
    server.url = `postgres://drover:hunter2@127.0.0.1:${server.port}/postgres`;
    mkdirSync(server.data);
    if (uid) chmodSync(lab.dir, 0o755);
    if (uid) chownSync(server.data, uid, gid);
    await server
      .#run("initdb", "--no-sync", "--auth=trust", "--username=drover", "--encoding=UTF8")
      .ok();
    await server.resume();
    lab.defer(() => server.stop());
    return server;
  }

  async resume() {
    this.process = this.#run("postgres", "-h", "127.0.0.1", "-p", String(this.port), "-k", "");
    await this.process.says(/ready to accept (read-only )?connections/);
  }

  /** Restarts it with these files in its data directory. */
  async restartWith(files) {
    this.process.child.kill("SIGINT");
    await this.process.done;
    for (const [name, text] of Object.entries(files)) {
      writeFileSync(join(this.data, name), text, { mode: 0o600 });
      if (this.user.uid) chownSync(join(this.data, name), this.user.uid, this.user.gid);
    }
    await this.resume();
  }

  /** Starts a PgBouncer in front of it, and returns the URL that leads through that. */
  async behindPgBouncer(settings) {
    const port = await freePort();
    const config = [
      `[databases]\npostgres = host=127.0.0.1 port=${this.port} user=drover`,
      `[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = any\n${settings}\n`,
    ];
    const file = this.lab.write(`pgbouncer-${port}.ini`, config.join("\n"));
    const env = { PATH: `${process.env.PATH}:/usr/sbin` };
    await this.lab.spawn("pgbouncer", [file], env, this.user).says(/process up/);
    return this.url.replace(`:${this.port}/`, `:${port}/`);
  }

  /** Runs a statement through libpq. */
  psql(url, text) {
    return this.lab.spawn(join(programs(), "psql"), ["-XAtw", "-c", text, url], {
      HOME: this.lab.dir,
    });
  }

  async query(text) {
    const client = new pg.Client(this.url);
    await client.connect();
    return client.query(text).finally(() => client.end());
  }

  /** As in a crash, except that it gives its shared memory back. */
  async stop() {
    this.process.child.kill("SIGQUIT");
    await this.process.done;
  }

  #run(program, ...args) {
    return this.lab.spawn(
      join(programs(), program),
      ["-D", this.data, ...args],
      { LC_ALL: "C" },
      this.user,
    );
  }
}

/** Starts one more scheduler, with a client of its own, as if on another host. */
export async function joinCluster(lab, name, config) {
  const env = {
    DROVER_SOCKET: join(lab.dir, `${name}.sock`),
    DROVER_STATE_DIR: join(lab.dir, `${name}.state`),
    DROVER_CONFIG: lab.write(`${name}.toml`, labConfig(config)),
  };
  const from = lab.host(name);
  const scheduler = await lab.serve(undefined, env, from);
  return Object.assign(scheduler, {
    env,
    build: (body, builders) => lab.build(body, builders, { env, from, args: ["-v"] }),
    json: async (...args) => JSON.parse((await lab.drover([...args, "--json"], env).ok()).stdout),
  });
}
