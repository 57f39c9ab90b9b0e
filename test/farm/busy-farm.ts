import { seeded } from "../ec2/simulation.ts";

const NAMES = [
  "openssl-3.5.1",
  "glibc-2.42",
  "python3-3.13.5",
  "rustc-1.91",
  "systemd-258",
  "curl-8.16",
  "linux-6.17",
  "postgresql-17.6",
  "zlib-1.3.1",
];

const drvPathOf = (name) => `/nix/store/${"0".repeat(32)}-${name}.drv`;

/** A made-up status of a farm that has been busy for five minutes. */
export function busyFarm(machineCount, time = Date.now()) {
  const random = seeded(machineCount);
  const machines = Array.from({ length: machineCount }, (_, n) => {
    const [pooled, down] = [n >= 3 && n % 4 === 3, n % 50 === 2];
    const uri = pooled
      ? `ec2://burst/i-0${(n * 7919 + 0xa1b2c3d4).toString(16)}`
      : `ssh://nix@builder-${n + 1}.example.org`;
    const health = down
      ? { state: "benched", reason: "no answer to SSH keep-alives for 30 s" }
      : { state: "up", reason: null };
    return {
      uri,
      systems: [n % 3 === 1 ? "aarch64-linux" : "x86_64-linux"],
      features: n % 2 ? [] : ["kvm"],
      slots: 2 + 2 * ((n + 1) % 2),
      load: 0,
      ...health,
    };
  });
  const [builds, recent] = [[], []];
  for (const machine of machines) {
    const lastStart = machine.state === "up" ? time : time - 170_000;
    for (let slot = 0; slot < machine.slots; slot++) {
      for (
        let at = time - (machine.uri.startsWith("ec2") ? 150_000 : 320_000) + random() * 30_000;
        at < lastStart;
        at += random() < 0.25 ? random() * 50_000 : 0
      ) {
        const spans = [{ phase: "queue", start: at - random() ** 3 * 40_000, end: at }];
        for (const [phase, ms] of Object.entries({
          upload: 9000 * random() ** 3,
          build: 8000 + 70_000 * random() ** 2,
          download: 2000 * random(),
        })) {
          if (at < time)
            spans.push({
              phase,
              machine: machine.uri,
              start: at,
              end: at + ms < time ? at + ms : null,
            });
          if (phase !== "download") at += ms;
        }
        const name = NAMES[Math.floor(random() * NAMES.length)];
        const build = {
          name,
          drvPath: drvPathOf(name),
          client: "local",
          machine: machine.uri,
          attempts: 1,
          spans,
        };
        const { phase, start, end } = spans.at(-1);
        if (end)
          recent.push({
            ...build,
            ...(random() < 0.02
              ? { result: "failed", message: "builder failed with exit code 2" }
              : { result: "built" }),
          });
        else
          builds.push({
            ...build,
            phase,
            since: start,
            progress: phase === "build" ? null : { done: 3, total: 10 },
          });
        machine.load += end || phase === "download" ? 0 : 1;
      }
    }
  }
  const instances = machines
    .filter(({ uri }) => uri.startsWith("ec2"))
    .map(({ uri }) => ({
      id: uri.split("/").at(-1),
      type: "c7i.xlarge",
      spot: true,
      state: "ready",
      since: time - 150_000,
    }));
  const pools =
    instances.length > 0
      ? [
          {
            name: "burst",
            wanted: instances.length,
            maxMachines: 2 * instances.length + 6,
            instances,
          },
        ]
      : [];
  const queue = [
    { system: "x86_64-linux", features: ["kvm"], queued: 2, postponed: 0, oldestWaitSeconds: 14 },
  ];
  for (const wait of [14_000, 6000])
    builds.push({
      name: "vm-test",
      drvPath: drvPathOf("vm-test"),
      since: time - wait,
      client: "local",
      phase: "queue",
      spans: [{ phase: "queue", start: time - wait, end: null }],
    });
  return {
    version: "0.1.0",
    time,
    machines,
    builds,
    // A scheduler keeps no more.
    recent: recent.slice(-3000),
    pools,
    queue,
    clients: [],
    graphs: [],
    problems: [],
  };
}

/** Made-up graphs: one under way, one that has failures and no client, and one being planned. */
export function busyGraphs(time = Date.now()) {
  const graph = (id, name, client, [total, done, running, failed], more) => ({
    id,
    name,
    client,
    state: "building",
    startedAt: time - 240_000,
    followers: 1,
    steps: { total, done, running, failed },
    longestPathSeconds: 0,
    longestPathSteps: 0,
    ...more,
  });
  return [
    graph(1, "release", "ci", [300, 120, 8, 0], { longestPathSeconds: 720, longestPathSteps: 14 }),
    graph(2, "nixos-system-web", "ci", [40, 30, 1, 2], {
      followers: 0,
      longestPathSeconds: 45,
      longestPathSteps: 1,
    }),
    graph(3, "devshell", "laptop", [0, 0, 0, 0], { state: "planning", followers: 2 }),
  ];
}
