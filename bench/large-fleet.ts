import { parseConfig } from "../src/config/load.ts";
import { UNUSED } from "../src/provisioner/index.ts";
import { LaunchBackoff } from "../src/provisioner/launch-backoff.ts";
import { plan } from "../src/provisioner/plan.ts";
import { outlookOf } from "../src/scheduler/outlook.ts";
import { MachineSlots } from "../src/scheduler/queue/machine-slots.ts";
import { Queue } from "../src/scheduler/queue/queue.ts";
import { PathLocations } from "../src/stores/index.ts";
import { InProcessFleet } from "../test/ec2/in-process.ts";
import { figure, median, target, title } from "./report.ts";

const JOBS = 2;
const [POOL] = parseConfig(
  `[pools.p]
  systems = ["x86_64-linux"]
  sshKey = "key"
  maxMachines = 1000
  maxJobs = ${JOBS}
  gracePeriod = 0
  ec2 = { region = "us-east-1", image = "ami-old", instanceTypes = ["c7i.large"] }`,
  "benchmark",
).pools;

/** The milliseconds for one outlook and one plan, while every slot runs a build. */
function forecastMs(machines) {
  const ids = Array.from({ length: machines }, (_, n) => `i-${n}`);
  const entries = ids.map((id) => ({
    machine: { ...POOL, uri: `ec2://p/${id}` },
    pool: "p",
    slots: new MachineSlots(),
    builder: { up: true },
  }));
  const members = ids.map((id) => ({
    ...{ pool: "p", region: "us-east-1", stage: { name: "ready" }, since: 0, served: true },
    instance: { id },
  }));
  const context = { machineSet: { id: 0, withPools: true, entries } };
  const tasks = Array.from({ length: machines * JOBS }, (_, n) => ({
    ...{ context, priority: n % 97, estimateMs: 1000 * (1 + (n % 300)), span: { start: 0 } },
    spec: { drvPath: `/nix/store/${n}.drv`, needs: { system: "x86_64-linux", features: [] } },
    state: { phase: "build", machine: entries[n % machines].machine.uri },
  }));
  const queue = new Queue(new PathLocations());
  const usage = () => ({ ...UNUSED, running: JOBS, busy: true });
  const times = Array.from({ length: 200 }, () => {
    const start = performance.now();
    const outlooks = [outlookOf(tasks, [], { now: 1000, groupFor: queue.groupFor.bind(queue) })];
    const [{ forecast }] = plan({
      ...{ pools: [POOL], members, observation: { demand: [], outlooks, usage }, now: 1000 },
      ...{ launchBackoff: () => new LaunchBackoff(), launchProblem() {}, bootMs: () => 60_000 },
    });
    if (!forecast) throw new Error("no forecast was made");
    return performance.now() - start;
  });
  return median(times);
}

export async function largeFleet() {
  title(`A pool whose machines run ${JOBS} builds each: the forecast and the plan of one tick`);
  const [, small, large] = [1000, 100, 1000].map(forecastMs);
  figure("100 machines", `${small.toFixed(2)} ms`);
  target("1,000 machines", large, "< 10", " ms");
  target("ten times the fleet costs", large / small, "<= 15", " times");

  title("Removing 1,000 machines at once, through the SDK, with 50 ms for a write of the journal");
  const fleet = await InProcessFleet.start();
  Object.assign(process.env, fleet.api.env);
  delete process.env.AWS_PROFILE;
  await fleet.adopt(POOL, 1000);
  Object.assign(fleet, { waiting: 0, writes: 0, writeMs: 50 });
  target("ticks of 100 ms", await fleet.until(() => fleet.model.alive.length === 0), "<= 8");
  figure("writes of the journal", fleet.writes);
  figure("calls to terminate", fleet.api.calls("TerminateInstances").length);
  fleet.api.close();
}
