import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { mismatchReason, parseBuilders, preferred } from "../../src/machines/index.ts";

const parse = (spec, files = {}) =>
  parseBuilders(spec, { localSystem: "x86_64-linux", readFile: (path) => files[path] });
const one = (spec) => parse(spec).machines[0];
const uris = (list) => list.machines.map(({ uri }) => uri);

describe("an entry", () => {
  test("has eight columns, and ignores a ninth", () => {
    expect(one("ssh-ng://me@host a,b /key 4 1.5 kvm,big bench QUJD extra")).toMatchObject({
      systems: ["a", "b"],
      maxJobs: 4,
      speedFactor: 1.5,
      supportedFeatures: ["kvm", "big"],
      mandatoryFeatures: ["bench"],
      address: { protocol: "worker", user: "me", host: "host", sshKey: "/key", hostKey: "QUJD" },
    });
  });

  test("takes defaults for dashes and missing columns, and speed 0 as 1", () => {
    expect(one("host - – — 0 - - -")).toEqual(one("host"));
    expect(one("host")).toMatchObject({
      uri: "ssh://host",
      systems: ["x86_64-linux"],
      maxJobs: 1,
      speedFactor: 1,
    });
  });

  test.each([
    ["me@host:2222", { user: "me", host: "host", port: 2222, protocol: "serve" }],
    ["ssh://[::1]:22", { host: "::1", port: 22 }],
    ["ssh://me@fe80::1", { host: "fe80::1", port: undefined }],
    ["host?ssh-key=/k&compress=true", { sshKey: "/k", compress: true }],
    ["ssh://h?remote-program=a%20b&remote-store=/s", { remoteProgram: "a b", remoteStore: "/s" }],
    ["ssh://h?base64-ssh-public-host-key=a+b=", { hostKey: "a+b=" }],
    ["ssh://h?ssh-key=/query - /column", { sshKey: "/column" }],
    ["/var/chroot", { kind: "local" }],
    ["daemon?x=1", { kind: "local" }],
  ])("reads the address of %s", (spec, address) => {
    expect(one(spec).address).toMatchObject(address);
  });

  test.each([
    ["h - - kvm", /column 4 \(max jobs\) is "kvm", expected a whole number. Is a column missing/],
    ["h - - 1 -2", /column 5 \(speed factor\)/],
    ["h - - 1 1 - - not*base64", /column 8/],
    ["ssh://-oProxyCommand=x", /column 1/],
    ["ssh://h:99999", /a port from 1 to 65535/],
    ["https://cache", /a store that can build/],
  ])("%s is refused with its place, and its neighbours stay", (entry, message) => {
    const list = parse("@/m", { "/m": `a\n${entry}\nb` });
    expect(uris(list)).toEqual(["ssh://a", "ssh://b"]);
    expect(list.problems).toEqual([expect.stringMatching(message)]);
    expect(list.problems[0]).toMatch(/^\/m:2: /);
  });
});

describe("a list", () => {
  test("splits on lines and semicolons, but not within a comment", () => {
    expect(uris(parse(" a ;b\n  # c; d\n \ne # f"))).toEqual(["ssh://a", "ssh://b", "ssh://e"]);
  });

  test("follows nested includes, takes a missing one as empty, and stops at a loop", () => {
    const list = parse("@/1; @/missing; z", { "/1": "a\n@/2", "/2": "b; @/1" });
    expect(uris(list)).toEqual(["ssh://a", "ssh://b", "ssh://z"]);
    expect(list.problems).toEqual([expect.stringContaining("/1 → /2 → /1")]);
  });

  test("reads NIX_REMOTE_SYSTEMS as old Nix joins it", () => {
    expect(uris(parse("@/1 @/2", { "/1": "a", "/2": "b" }))).toEqual(["ssh://a", "ssh://b"]);
  });

  test.each(["utf8", "utf16le"])(
    "reads a file saved as %s with a BOM, CRLF and tabs",
    (encoding) => {
      const directory = mkdtempSync(join(tmpdir(), "drover-"));
      onTestFinished(() => rmSync(directory, { recursive: true }));
      writeFileSync(join(directory, "m"), "\ufeffa\t-\t-\t2\r\nb\r\n", encoding);
      expect(parseBuilders("@m", { localSystem: "x86_64-linux", directory })).toEqual(
        parse("a - - 2\nb"),
      );
    },
  );

  test("never throws, and never yields a host that ssh would take for an option", () => {
    const piece = fc.constantFrom(..."ab1-@:;#?=&/[]% \n.".split(""), "ssh://", "ssh-ng://");
    fc.assert(
      fc.property(fc.string({ unit: piece, maxLength: 30 }), (spec) => {
        for (const { address } of parse(spec).machines)
          expect(`${address.user}@${address.host}`).not.toMatch(/^-|@-[^@]*$/);
      }),
      { numRuns: 2000 },
    );
  });
});

test.each([
  ["x86_64-linux", ["kvm"], true],
  ["builtin", ["kvm", "big"], true],
  ["x86_64-linux", [], false],
  ["x86_64-linux", ["kvm", "other"], false],
  ["aarch64-linux", ["kvm"], false],
])("%s with %j fits a machine that insists on kvm: %s", (system, features, fits) => {
  expect(mismatchReason(one("h - - 1 1 big kvm"), { system, features }) === undefined).toBe(fits);
});

test("the manual prefers low load for the speed, then high speed", () => {
  expect(preferred({ load: 1, speedFactor: 4 }, { load: 1, speedFactor: 2 })).toBe(true);
  expect(preferred({ load: 0, speedFactor: 1 }, { load: 1, speedFactor: 9 })).toBe(true);
  expect(preferred({ load: 2, speedFactor: 2 }, { load: 1, speedFactor: 1 })).toBe(true);
  expect(preferred({ load: 1, speedFactor: 1 }, { load: 1, speedFactor: 1 })).toBe(false);
});
