import { Region } from "../ec2/region.ts";
import { until } from "../farm/process.ts";
import { signingKey } from "../farm/remote-store.ts";
import { buildThroughGateway } from "./local-gateway.ts";

/** The keys of reports whose values are fixed words that scripts compare with. */
const ENUMERATED_KEYS = new Set([
  "action",
  "client",
  "kind",
  "phase",
  "result",
  "state",
  "verdict",
]);
const ROUTES = [
  "/",
  "/healthz",
  "/metrics",
  "/status.json",
  "/status.json?window=60",
  "/absent",
  "/nix-cache-info",
  "/history.json",
  "/build.json",
  "/graph.json",
  "/log.json",
  "/log/absent.drv",
];

/** Machines are sampled, but this host's load moves no build. */
export const NEVER_OVERLOADED =
  "load.maxPerCpu = 1000\nload.maxMemoryPressure = 100\nload.minFreeSpace = 0\n";
/** Not every kernel reports this. */
const OPTIONAL_READING = /pressure/i;

// Nothing listens on these ports.
const UNREACHABLE = "ssh://127.0.0.1:1";
const DRAINED = "ssh://127.0.0.1:2";
const UNTRIED = "ssh://127.0.0.1:3";

/**
 * Uses every command and route of one busy scheduler, and returns what a script could rely on.
 * Each section is a sorted list of lines, so that a later version can be checked to have them all.
 */
export async function observeInterface(lab) {
  const { scheduler, builder } = await startBusyScheduler(lab);
  const sections = {
    commands: await observeCommands(lab),
    ...(await observeReports(lab, scheduler, builder)),
    routes: await observeRoutes(scheduler),
    series: await observeSeries(scheduler),
  };
  for (const [name, lines] of Object.entries(await observeBuildControl(lab, scheduler)))
    sections[name].push(...lines);
  return Object.fromEntries(
    Object.entries(sections).map(([name, lines]) => [
      name,
      [...new Set(lines)].filter((line) => !OPTIONAL_READING.test(line)).sort(),
    ]),
  );
}

/** Leaves a machine in each state, a ready instance, and finished, running and queued builds. */
async function startBusyScheduler(lab) {
  const [region, builder, key] = await Promise.all([
    Region.start(lab),
    lab.builder("a"),
    signingKey(lab, "farm-1"),
  ]);
  const machines = [
    `${UNREACHABLE} - - 1 9`,
    builder.line(),
    `${DRAINED} mips-linux`,
    `${UNTRIED} mips-linux - 1 1 kvm benchmark`,
  ];
  const builders = `@${lab.write("machines", machines.join("\n"))}`;
  const pool = { minMachines: 1, maxMachines: 2, mandatoryFeatures: ["kvm"], maxDailyCost: 50 };
  const ec2 = { keyName: "key", prices: { "c7i.large": 0.1 } };
  const tables = `[logs]\nhttp = true\n[provenance]\nsecretKeyFile = "${key.file}"
[caches.main]\nurl = "file://${lab.dir}/cache"\nsecretKeyFile = "${key.file}"\n`;
  const pools = region.config(pool, ec2, { builders, maxDailyCost: 100 });
  const scheduler = await lab.serve(NEVER_OVERLOADED + pools + tables);

  await lab.build(`[ (where "good") (job "bad" "exit 1") ]`, builders, { args: ["-k"] }).done;
  lab.build(`many 2 (i: held "x\${i}")`, builders);
  await until("a running build, a queued build, a sample and a ready instance", async () => {
    const { builds, machines, pools } = await (await fetch(`${scheduler.url}/status.json`)).json();
    const phases = builds.map(({ phase }) => phase).sort();
    const sampled = machines.find(({ uri }) => uri === builder.uri())?.readings;
    return phases.join() === "build,queue" && sampled && pools[0].instances[0]?.state === "ready";
  });
  return { scheduler, builder };
}

/** Reads the commands, with their arguments, flags and choices, from `--help`. */
async function observeCommands(lab) {
  const help = async (...command) => (await lab.drover([...command, "--help"]).ok()).stdout;
  const overview = await help();
  const lines = flagsIn("drover", overview);
  const commands = overview.matchAll(/^ {2}([a-z][\w-]*)(?: \[options\])?( [<[]\w+[>\]])?/gm);
  for (const [, name, argument = ""] of commands) {
    if (name === "help" || name === "drover") continue;
    lines.push(`drover ${name}`, `drover ${name}${argument.replace(/\w+/, "argument")}`);
    lines.push(...flagsIn(`drover ${name}`, await help(name)));
  }
  lines.push(...flagsIn("drover uploads add", await help("uploads", "add")));
  return lines;
}

function flagsIn(command, help) {
  return help.split(/^ {2}(?=-)/m).flatMap((entry) => {
    const [, short, long, value] = /^(?:(-\w), )?(--[\w-]+)( <)?/.exec(entry) ?? [];
    const choices = /\(choices:([^)]*)/.exec(entry)?.[1].match(/[\w-]+/g) ?? [];
    return [short, long]
      .filter(Boolean)
      .flatMap((flag) => [
        `${command} ${flag}${value ? " <value>" : ""}`,
        ...choices.map((choice) => `${command} ${flag} ${choice}`),
      ]);
  });
}

/** `run` runs a command, and adds to the other two. */
function commandObserver(lab) {
  const exitCodes = [];
  const json = [];
  const run = async (situation, args, env = {}) => {
    const { code, stdout } = await lab.drover([...args, "--json"], env).done;
    exitCodes.push(`${args[0]} exits with ${code} ${situation}`);
    if (stdout) json.push(...describeJson(`${args[0]} `, "", JSON.parse(stdout)));
  };
  return { exitCodes, json, run };
}

async function observeReports(lab, scheduler, builder) {
  const { exitCodes, json, run } = commandObserver(lab);
  const works = "when all is well";

  await run(works, ["drain", DRAINED]);
  await run(works, ["status"]);
  const status = await (await fetch(`${scheduler.url}/status.json`)).json();
  json.push(...describeJson("/status.json ", "", status));
  await run(works, ["resume", DRAINED]);
  await run(works, ["setup"]);
  await run(works, ["machines"]);
  await run(works, ["builds"]);
  await run(works, ["why", "--feature", "kvm"]);
  await run(works, ["why", "--system", "mips-linux"]);
  await run(works, ["plan", "--queued", "2", "--feature", "kvm"]);
  const withoutPools = ["--config", lab.write("empty.toml", "")];
  await run(works, ["check", ...withoutPools, "--builders", builder.line()]);

  const badEntry = `${UNTRIED} - - many`;
  const badList = `${UNREACHABLE};${badEntry}`;
  await run("when a machine fails", ["check", ...withoutPools, "--builders", badList]);
  await run("on a bad entry", ["machines", "--builders", badEntry]);
  await run("when nothing fits", ["why", "--system", "riscv64-linux"]);
  await run("for an unknown machine", ["drain", "unknown"]);
  await run("without a scheduler", ["status"], { DROVER_SOCKET: `${lab.dir}/absent.sock` });
  await run("on a usage error", ["builds", "--limit", "many"]);

  lab.write("machines", `${builder.line()}\n${badEntry}`);
  const problems = await until("the bad entry to be reported", async () => {
    const { problems } = await lab.json("status");
    return problems.length > 0 && problems;
  });
  json.push(...describeJson("status ", ".problems", problems));
  return { exitCodes, json };
}

/**
 * Adds a graph, and uses the commands and routes that name a build. The reports of `log`, `costs`,
 * `rebuilds`, `provenance` and `verify` are compared whole, in the test of the stored data.
 */
async function observeBuildControl(lab, scheduler) {
  const { exitCodes, json, run } = commandObserver(lab);
  const routes = [];
  const get = async (route) => (await fetch(scheduler.url + route)).json();
  const describe = async (route, query = "") => {
    const response = await fetch(scheduler.url + route + query);
    const type = response.headers.get("content-type").split(";")[0];
    routes.push(`GET ${route} of what exists: ${response.status} ${type}`);
    const body = await response.text();
    if (route.endsWith(".json")) json.push(...describeJson(`${route} `, "", JSON.parse(body)));
  };

  const graph = buildThroughGateway(lab, lab.expression(`job "top" "cat \${held "step"} > $out"`));
  const { id } = await until("a graph with a queued step", async () => {
    const { builds, graphs } = await get("/status.json");
    return builds.some(({ drvPath }) => drvPath.endsWith("-step.drv")) && graphs[0];
  });
  const [{ drvPath }] = (await get("/history.json?name=good")).builds;
  const [output] = lab.client.list(/-good$/);
  await run("when inconclusive", ["reproduce", drvPath]);
  await run("when all is well", ["uploads", "add", `/nix/store/${output}`, "--wait"]);
  lab.write("state/uploads-v1/main/1-damaged.json", "{");
  await run("when one is stuck", ["uploads", "--wait"]);
  await run("when all is well", ["bump", "step"]);

  await describe("/status.json");
  await describe("/history.json");
  await describe("/graph.json", `?id=${id}`);
  await describe("/build.json", `?drv=${drvPath}`);
  await describe("/log.json", `?drv=${drvPath}`);
  await describe("/log/", drvPath.split("/").at(-1));
  const series = await observeSeries(scheduler);

  await run("when all is well", ["cancel", "top", "--reason", "enough"]);
  await graph.done;
  // Whether a cancelled build has ended by the time of the answer is a matter of timing.
  const isCertain = (line) => !line.startsWith("cancel .builds[].state =");
  return { exitCodes, json: json.filter(isCertain), routes, series };
}

/** Gives a line for each key, one for its type unless it is null, and one for a fixed word. */
function describeJson(report, path, value) {
  const key = `${report}${path || "."}`;
  if (value === null) return [key];
  if (Array.isArray(value))
    return [
      key,
      `${key}: array`,
      ...value.flatMap((item) => describeJson(report, `${path}[]`, item)),
    ];
  if (typeof value === "object")
    return Object.entries(value).flatMap(([name, item]) =>
      describeJson(report, `${path}.${name}`, item),
    );
  const isWord = ENUMERATED_KEYS.has(path.split(".").at(-1));
  return [key, `${key}: ${typeof value}`, ...(isWord ? [`${key} = ${value}`] : [])];
}

async function observeRoutes({ url }) {
  const lines = [];
  for (const route of ROUTES) {
    for (const method of ["GET", "HEAD", "POST"]) {
      const response = await fetch(url + route, { method });
      await response.arrayBuffer();
      const type = response.headers.get("content-type").split(";")[0];
      lines.push(`${method} ${route}: ${response.status} ${type}`);
    }
  }
  return lines;
}

/** Gives a line for the type of each series, and one for each value of each of its labels. */
async function observeSeries({ url }) {
  const exposition = await (await fetch(`${url}/metrics`)).text();
  const types = [...exposition.matchAll(/^# TYPE (\S+) (\S+)/gm)];
  const samples = [...exposition.matchAll(/^(\w+)\{(.*)\} /gm)];
  // The values of these depend on the port, the processor or the release.
  const varies = new Set(["machine", "system", "version"]);
  return [
    ...types.map(([, name, type]) => `${name}: ${type}`),
    ...samples.flatMap(([, name, labels]) =>
      [...labels.matchAll(/(\w+)="([^"]*)"/g)].map(([, label, value]) =>
        varies.has(label) ? `${name}{${label}}` : `${name}{${label}=${value}}`,
      ),
    ),
  ];
}
