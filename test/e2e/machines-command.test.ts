import { expect } from "vitest";
import { debianTest as test } from "../farm/fixture.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

test("drover machines --json gives one record per line", async ({ lab }) => {
  const defaults = {
    systems: [SYSTEM],
    maxJobs: 1,
    speedFactor: 1,
    supportedFeatures: [],
    mandatoryFeatures: [],
  };
  expect(await lab.json("machines", "--builders", "a; ssh-ng://b - /key 2 - - - QUJD")).toEqual({
    machines: [
      { ...defaults, uri: "ssh://a", sshKey: null, hostKey: null },
      { ...defaults, uri: "ssh-ng://b", sshKey: "/key", hostKey: "QUJD", maxJobs: 2 },
    ],
    warnings: [{ message: expect.stringContaining("builders:1: column 8") }],
  });
});

test("drover machines reads Nix's own list, and fails on a bad line", async ({ lab }) => {
  lab.write("client/nix.conf", "");
  const NIX_REMOTE_SYSTEMS = `${lab.write("one", "a")}:${lab.write("two", "b - - x\nc")}`;
  const { code, stdout, stderr } = await lab.drover(["machines"], { NIX_REMOTE_SYSTEMS }).done;
  lab.host("client");
  expect(stdout).toMatch(/ssh:\/\/a .*\nssh:\/\/c /);
  expect([code, stderr]).toEqual([1, expect.stringContaining("two:1: column 4")]);
});

test("machines and why warn of a slip in the configured list, and still succeed", async ({
  lab,
}) => {
  lab.configure(`builders = "@${lab.write("machines", `\nssh://a ${SYSTEM} 8`)}"`);
  for (const command of ["machines", "why"]) {
    const { stdout, stderr } = await lab.drover([command]).ok();
    expect(stdout).toContain("ssh://a");
    expect(stderr).toMatch(
      /^warning: .*machines:2: column 3 \(SSH key\) is "8", which is a number/,
    );
  }
});

test("a machines file that is named without @ is refused, and a directory is a store", async ({
  lab,
}) => {
  const file = lab.write("farm", "ssh://a");
  lab.configure(`builders = "${file}; ${lab.tmp}"`);
  const { code, stdout, stderr } = await lab.drover(["machines", "--json"]).done;
  expect([code, stderr]).toEqual([1, expect.stringContaining(`write "@${file}"`)]);
  expect(JSON.parse(stdout)).toMatchObject({ machines: [{ uri: lab.tmp }], warnings: [] });
});
