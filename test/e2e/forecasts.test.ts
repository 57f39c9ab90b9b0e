import { expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { until } from "../farm/process.ts";
import { remoteStore } from "../farm/remote-store.ts";

test("a graph with a history has machines launched for its wide layer while its first step runs", async ({
  lab,
}) => {
  const region = await Region.start(lab);
  const config = region.config({ maxMachines: 3, gracePeriod: 0 });
  const farm = await remoteStore(lab, { builders: [], config });
  const graph = (first) =>
    `let first = ${first}; in job "all" "echo \${toString (many 3 (i: heldWith { inherit first; } "wide-\${i}"))} > $out"`;

  // Builds that last for longer than a boot here, which is what makes more machines worth having.
  const before = farm.build(graph(`where "first"`));
  await until("the wide layer", () => lab.allStarted.length === 3);
  await lab.client.run("sleep", ["4"]).ok();
  lab.release();
  await before.ok();
  await region.empty();
  await lab.client.run("sh", ["-c", `rm ${lab.gate}/*`]).ok();

  const after = farm.build(graph(`held "first"`));
  await until("three machines", () => region.model.alive.length === 3);
  expect(lab.allStarted.filter((name) => name !== "first")).toEqual([]);
  expect(farm.scheduler.stderr).toMatch(/expected in \d+ s/);
  expect((await lab.drover(["plan"]).ok()).stdout).toContain("forecast: a machine takes");
  lab.release();
  await after.ok();
});
