import fc from "fast-check";
import { expect, test } from "vitest";
import { parseDatabaseUrl } from "../../src/state/postgres/database-url.ts";

const servers = (url, env = {}) =>
  parseDatabaseUrl(url, env).servers.map(({ host, port }) => `${host} ${port}`);

test.each([
  ["postgres://", ["undefined undefined"]],
  ["postgresql://me@a:1,b,[::1]:3/db", ["a 1", "b undefined", "::1 3"]],
  ["postgres:///db?host=a,b&port=7", ["a 7", "b 7"]],
  ["postgres://me@%2Frun%2Fpostgresql/db", ["/run/postgresql undefined"]],
  ["postgres://me:p@ss@a/db?host=/run", ["/run undefined"]],
])("%s names the servers %j", (url, expected) => {
  expect(servers(url)).toEqual(expected);
});

test("the environment fills in only what the URL leaves out", () => {
  expect(servers("postgres://a", { PGHOST: "b", PGPORT: "9" })).toEqual(["a 9"]);
});

test.each([
  ["postgres://me:hunter2/x@a/db", "write"],
  ["postgres://me:hunter2@a,b,c/db?port=1,2", "3 hosts and 2 ports"],
  ["postgres://me:hunter2@a/db?target_session_attrs=standby", "target_session_attrs"],
  ["postgres://me:hunter2@/db?service=farm", "service"],
])("%s is refused without showing the password", (url, cause) => {
  expect(() => servers(url)).toThrow(cause);
  expect(() => servers(url)).not.toThrow("hunter2");
});

test("any user, password and database survive percent-encoding", () => {
  const text = fc.string({ unit: "grapheme", minLength: 1, maxLength: 8 });
  fc.assert(
    fc.property(text, text, text, (user, password, dbname) => {
      const [u, p, d] = [user, password, dbname].map(encodeURIComponent);
      const { parameters } = parseDatabaseUrl(`postgres://${u}:${p}@a,b/${d}`, {});
      expect(Object.fromEntries(parameters)).toMatchObject({ user, password, dbname, host: "a,b" });
    }),
  );
});
