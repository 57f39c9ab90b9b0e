import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { DEBIAN, NIX_2_26, debianTest as test } from "../farm/fixture.ts";
import { ROOT, TSX } from "../farm/lab.ts";
import { until } from "../farm/process.ts";

// These imitate on Linux what a Mac lacks.

/** Runs a command with /proc hidden, and with a PATH as bare as launchd's. */
const likeLaunchd = (lab, fileLimit) => [
  ...["unshare", "-Urm", "sh", "-c"],
  `mount -t tmpfs none /proc && ulimit -n ${fileLimit} && shift && PATH=${lab.bin} && NIX_BIN_DIR=${lab.nix} exec ${lab.nix}/nix-build "$@"`,
  "-",
];

describe.each([DEBIAN, NIX_2_26])("with $label, no /proc and no Nix on the PATH", ({ test }) => {
  test.for(["native", "node"])(
    "the %s relay starts a scheduler and builds",
    async (DROVER_RELAY, { lab }) => {
      const builder = await lab.builder("a");
      const options = { via: likeLaunchd(lab, 1024), env: { DROVER_RELAY } };
      const { lines } = await lab
        .build(`job "top" "cat \${where "x"} > $out"`, builder.line(), options)
        .ok();
      expect(lab.client.read(lines[0])).toBe("a");
    },
  );
});

test("without /proc, the look-ahead follows Nix's real limit on open files", async ({ lab }) => {
  const builder = await lab.builder("a");
  const build = lab.build(`many 220 (i: held "x\${i}")`, builder.line(), {
    via: likeLaunchd(lab, 4096),
  });
  await until("all to be accepted", () => build.stderr.match(/^building/gm)?.length === 220);
  expect(build.stderr).not.toContain("waiting for a machine");
});

test("on macOS both relays look for root's socket under /var/run", async ({ lab }) => {
  const relay = join(lab.dir, "relay");
  execFileSync("cc", [
    "-Wall",
    "-Werror",
    "-D__APPLE__",
    '-DVERSION="0"',
    "-o",
    relay,
    join(ROOT, "src/relay/relay.c"),
  ]);
  const script = `Object.defineProperty(process, "platform", { value: "darwin" });
    console.log((await import("${ROOT}src/relay/paths.ts")).SYSTEM_SOCKET);`;
  const { lines } = await lab.client
    .run("node", ["--import", TSX, "--input-type=module", "-e", script])
    .ok();
  expect(lines).toEqual(["/var/run/drover/drover.sock"]);
  expect(readFileSync(relay, "latin1")).toContain(lines[0]);
  expect(readFileSync(relay, "latin1")).not.toContain("prlimit");
});
