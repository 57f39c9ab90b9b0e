import { Client } from "../src/scheduler/queue/client.ts";
import { MachineSlots } from "../src/scheduler/queue/machine-slots.ts";
import { Queue } from "../src/scheduler/queue/queue.ts";
import { PathLocations } from "../src/stores/index.ts";
import { figure, percentile, target, title } from "./report.ts";

const SYSTEMS = ["x86_64-linux", "aarch64-linux", "aarch64-darwin"];
const FEATURES = [[], [], ["big-parallel"], ["kvm"], ["kvm", "big-parallel"]];

/**
 * Queues every build, and then places them all, finishing the oldest running one whenever nothing
 * can start.
 */
function simulate(builds) {
  const paths = new PathLocations();
  const entries = Array.from({ length: 1000 }, (_, n) => {
    paths.note(`input-${n % 50}`, `m${n}`, true);
    const machine = {
      uri: `m${n}`,
      systems: [SYSTEMS[n % 3]],
      maxJobs: 4,
      speedFactor: 1 + (n % 4),
      mandatoryFeatures: [],
    };
    return {
      machine: { ...machine, supportedFeatures: FEATURES[n % 5] },
      slots: new MachineSlots(),
      builder: { up: true },
    };
  });
  const [queue, machineSet] = [new Queue(paths), { id: 0, entries }];
  const clients = Array.from({ length: 20 }, (_, n) => new Client(`c${n}`));
  const startedAt = performance.now();
  for (let n = 0; n < builds; n++) {
    const inputs = [0, 1, 2, 3].map((k) => ({ path: `input-${(n + k) % 50}`, narSize: 5e7 }));
    queue.add({
      machineSet,
      client: clients[(n >> 4) % 20],
      needs: { system: SYSTEMS[n % 3], features: FEATURES[n % 5] },
      avoid: [],
      inputs,
    });
  }
  const [running, times] = [[], []];
  for (let finished = 0; queue.size > 0; ) {
    const before = performance.now();
    const assignment = queue.assign();
    if (assignment) times[running.push(assignment) - 1] = performance.now() - before;
    else queue.release(running[finished++]);
  }
  return { seconds: (performance.now() - startedAt) / 1000, p99: percentile(times, 0.99) };
}

export function placement() {
  title("Simulated: 1,000 machines of 4 slots, 12 kinds of build, 20 clients");
  const [, small, large] = [10_000, 10_000, 100_000].map(simulate);
  figure("10,000 queued builds", `${small.seconds.toFixed(2)} s`);
  figure(
    "100,000 queued builds",
    `${large.seconds.toFixed(2)} s, ${(large.seconds / small.seconds).toFixed(1)} times as long`,
  );
  target("p99 placement", large.p99, "< 1", " ms");
}
