import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

test("drover machines --json gives one record per line", async ({ lab }) => {
  const defaults = { systems: [SYSTEM], maxJobs: 1, speedFactor: 1, supportedFeatures: [], mandatoryFeatures: [] };
  expect(await lab.json("machines", "--builders", "a; ssh-ng://b - /key 2 - - - QUJD")).toEqual({
    machines: [
      { ...defaults, uri: "ssh://a", sshKey: null, hostKey: null },
      { ...defaults, uri: "ssh-ng://b", sshKey: "/key", hostKey: "QUJD", maxJobs: 2 },
    ],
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
