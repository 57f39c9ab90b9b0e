import { unescape as percentDecode } from "node:querystring";

export interface DatabaseServer {
  /**
   * A name, an address, or the directory of a Unix socket. Without it, the driver's default
   * applies.
   */
  readonly host: string | undefined;
  readonly port: number | undefined;
}

export interface DatabaseUrl {
  /** In the order in which they are tried. */
  readonly servers: readonly DatabaseServer[];
  /** By libpq's names. The other parts of the URL appear as `user`, `password` and `dbname`. */
  readonly parameters: ReadonlyMap<string, string>;
}

/** The parameters whose variables the driver does not read as libpq does. */
const VARIABLES = ["host", "port", "sslmode", "sslrootcert", "sslcert", "sslkey", "sslcrl"];

/**
 * Reads a connection URL in libpq's grammar, which allows several hosts:
 * `postgres://me@a:5432,b:5433/db`. Errors never quote the URL, since it may hold a password.
 */
export function parseDatabaseUrl(url: string, env: NodeJS.ProcessEnv): DatabaseUrl {
  const [, login = "", authority = "", dbname = "", query = ""] =
    /^[^:]*:\/\/(?:([^/?]*)@)?([^/?]*)\/?([^?]*)\??(.*)$/s.exec(url) ?? [];
  const [, user = "", password = ""] = /^([^:]*):?(.*)$/s.exec(login) ?? [];
  const addresses = authority
    .split(",")
    .map((text) => /^(?:\[(.*)\]|([^:]*)):?(.*)$/s.exec(text) ?? []);
  const parts = {
    user,
    password,
    dbname,
    host: addresses.map(([, bracketed, plain]) => bracketed ?? plain).join(","),
    port: addresses.map(([, , , port]) => port).join(","),
  };
  const weakestFirst: [string, string][] = [
    ...VARIABLES.map((name): [string, string] => [name, env[`PG${name.toUpperCase()}`] ?? ""]),
    ...Object.entries(parts).map(([name, text]): [string, string] => [name, percentDecode(text)]),
    ...new URLSearchParams(query),
  ];
  const parameters = new Map(weakestFirst.filter(([, value]) => value !== ""));

  if (parameters.has("service"))
    throw new Error("the parameter service is not supported. Name the host in the URL");
  if (["read-only", "standby"].includes(parameters.get("target_session_attrs") ?? ""))
    throw new Error(
      "target_session_attrs asks for a standby, but Drover must write. Remove that parameter",
    );
  return { servers: pairHostsWithPorts(parameters), parameters };
}

function pairHostsWithPorts(parameters: ReadonlyMap<string, string>): DatabaseServer[] {
  const hosts = (parameters.get("host") ?? parameters.get("hostaddr") ?? "").split(",");
  const ports = (parameters.get("port") ?? "").split(",");
  if (ports.length > 1 && ports.length !== hosts.length)
    throw new Error(
      `the URL has ${hosts.length} hosts and ${ports.length} ports. Give one port, ` +
        "or one for each host",
    );
  return hosts.map((host, index) => {
    const port = ports[index] ?? ports[0];
    if (port && !(/^\d+$/.test(port) && Number(port) >= 1 && Number(port) <= 65_535))
      throw new Error(
        "a port in the URL is not a number from 1 to 65535. In a password, " +
          'write "/" as %2F and "?" as %3F',
      );
    return { host: host || undefined, port: port ? Number(port) : undefined };
  });
}
