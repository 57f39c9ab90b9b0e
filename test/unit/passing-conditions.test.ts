// Nothing that is wrong while the scheduler starts may be remembered as a fact.
import { once } from "node:events";
import { createServer } from "node:http";
import { expect, test, vi } from "vitest";
import { clusterRole } from "../../src/daemon/cluster-role.ts";
import { HostNixSettings } from "../../src/daemon/host-nix-settings.ts";
import { HttpListener } from "../../src/daemon/http-listener.ts";
import { parseShownConfig } from "../../src/nix/index.ts";
import { RemoteShell } from "../../src/scheduler/builders/remote-shell.ts";
import { SteppedClock } from "../stepped-clock.ts";

test("what Nix shows without a network says nothing about substitution", () => {
  const shown = "cores = 4\nsubstitute = false\n";
  const warning =
    "warning: you don't have Internet access; disabling some network-dependent features\n";
  expect(parseShownConfig(warning + shown)).toEqual({ cores: "4" });
  expect(parseShownConfig(shown)).toEqual({ cores: "4", substitute: "false" });
});

test("Nix is asked for its settings until the answer is complete, and then no more", async () => {
  const clock = new SteppedClock();
  const answers = [
    { kind: "failed", problem: "no" },
    { kind: "offline", settings: new Map([["cores", "4"]]) },
    { kind: "failed", problem: "no again" },
    { kind: "complete", settings: new Map([["substitute", "false"]]) },
  ];
  const seen = [];
  const settings = new HostNixSettings(
    clock,
    async () => answers.shift(),
    (problem) => seen.push([problem, ...settings.values.keys()]),
  );
  await settings.load();
  await clock.step(60_000);
  expect(seen).toEqual([
    ["no"],
    [undefined, "cores"],
    ["no again", "cores"],
    [undefined, "substitute"],
  ]);
  expect(clock.pending).toBe(0);
});

test("a builder that has refused a shell is asked again, more and more rarely", async () => {
  const clock = new SteppedClock();
  const shell = new RemoteShell(clock);
  let [output, calls] = ["", 0];
  const runner = { run: async () => ++calls && output };
  for (let minute = 0; minute < 24 * 60; minute++) {
    expect(await shell.run(runner, "true")).toBeUndefined();
    await clock.step(60_000);
  }
  expect(calls).toBe(9);
  output = "drover-shell\nhello";
  await clock.step(6 * 3_600_000);
  expect(await shell.run(runner, "true")).toBe("hello");
});

test("drains and a fleet's journal that could not be read are read again", async () => {
  const clock = new SteppedClock();
  const problems = {};
  const failingOnce = () => vi.fn().mockRejectedValueOnce(new Error("EIO")).mockResolvedValue();
  const provisioning = { open: failingOnce(), run: vi.fn() };
  const role = clusterRole({
    clock,
    config: { pools: [] },
    cluster: { leading: true },
    scheduler: { closePools() {} },
    provisioning,
    loadDrains: failingOnce(),
    setProblem: (name, problem) => Object.assign(problems, { [name]: problem }),
  });
  await Promise.all([role.loadDrains(), role.lead({})]);
  expect(Object.values(problems)).toEqual(Array(2).fill(expect.stringContaining("EIO")));
  expect(provisioning.run).not.toHaveBeenCalled();
  await clock.step(10_000);
  expect(problems).toEqual({});
  expect(provisioning.run).toHaveBeenCalledOnce();
});

test("a port that was taken is served once it is free", async () => {
  const clock = new SteppedClock();
  const holder = createServer().listen(0, "127.0.0.1");
  await once(holder, "listening");
  const address = `127.0.0.1:${holder.address().port}`;
  const listener = new HttpListener(createServer(), clock, true);
  await listener.moveTo(address);
  expect(listener.address).toBe("");
  await once(holder.close(), "close");
  await clock.step(5000);
  await expect.poll(() => listener.address).toBe(address);
  listener.close();
});
