import { createHash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { SharedBuilds } from "../../src/gateway/shared-builds.ts";
import { nix32, parseDerivedPath } from "../../src/nix/index.ts";
import { Scheduler } from "../../src/scheduler/index.ts";
import { outcomeOfError, outcomeOfResult } from "../../src/scheduler/task/build-record.ts";
import { BuildTask } from "../../src/scheduler/task/build-task.ts";
import { SteppedClock } from "../stepped-clock.ts";

export const NEVER = new AbortController().signal;

export const pathOf = (name) =>
  `/nix/store/${nix32(createHash("sha1").update(name).digest())}-${name}`;
export const drvOf = (name) => pathOf(`${name}.drv`);
export const shortName = (path) => path.slice(44).replace(/\.drv$/, "");
export const target = (name, outputs = "*") => parseDerivedPath(`${drvOf(name)}!${outputs}`);

/** The planner takes one turn of the event loop for each level of a graph. */
export async function settle() {
  for (let turn = 0; turn < 12; turn++) await nextTurn();
}

/** Each of `uses` is a name, or a name and outputs as in `lib!dev,out`. */
export function derivation(name, options = {}) {
  const { uses = [], sources = [], outputs = ["out"], system = "x", env = {} } = options;
  const output = (each) => ({
    name: each,
    path: options.floating ? undefined : pathOf(each === "out" ? name : `${name}-${each}`),
    hashAlgorithm: options.floating ? "r:sha256" : "",
    hash: "",
  });
  const inputs = uses.map((text) => text.split("!"));
  return {
    outputs: outputs.map(output),
    inputDerivations: new Map(inputs.map(([from, used = "out"]) => [drvOf(from), used.split(",")])),
    dynamic: false,
    inputs: sources.map(pathOf),
    system,
    builder: "/bin/sh",
    args: [],
    env: Object.entries({ name, ...env }),
  };
}

const infoOf = (path, more) => ({ path, narSize: 1, references: [], signatures: [], ...more });

/** The gateway's store in memory. `graph` has the options of `derivation` by name. */
export function fakeGraphStore(graph = {}) {
  const files = new Map(
    Object.entries(graph).map(([name, options]) => [drvOf(name), derivation(name, options)]),
  );
  const valid = new Map([...files.keys()].map((path) => [path, infoOf(path)]));
  const holds = new Set();
  const store = {
    files,
    valid,
    /** What the substituters have, and what they were asked for. */
    cache: new Set(),
    asked: [],
    hasSubstituters: true,
    willBuild: async () => ({ has: () => true }),
    addDerivation: async ({ drvPath }) => drvPath,
    realisations: new Map(),
    options: { secretKey: () => ({ name: "farm" }) },
    add: (name, more) => valid.set(pathOf(name), infoOf(pathOf(name), more)),
    held: () => [...holds].flatMap((held) => [...held]),
    readDerivation(path) {
      const file = files.get(path) ?? Object.assign(new Error("no file"), { code: "ENOENT" });
      if (file instanceof Error) throw file;
      return file;
    },
    validPaths: async (paths) => new Set(paths.filter((path) => valid.has(path))),
    substitute(paths) {
      store.asked.push(...paths);
      for (const path of paths) if (store.cache.has(path)) valid.set(path, infoOf(path));
      return store.validPaths(paths);
    },
    substitutable: async (paths) => new Set(paths.filter((path) => store.cache.has(path))),
    holdUntil(until) {
      const held = new Set();
      holds.add(held);
      until.addEventListener("abort", () => holds.delete(held));
      const add = async (paths) => {
        for (const path of paths) held.add(path);
      };
      return { paths: held, add, release: () => holds.delete(held) };
    },
    async save({ infos, downloaded }) {
      await downloaded;
      for (const info of infos) valid.set(info.path, info);
    },
    paths: {
      knownInfo: (path) => valid.get(path),
      infos: async (paths) =>
        paths.map((path) => {
          if (!valid.has(path)) throw new Error(`${path} is missing`);
          return valid.get(path);
        }),
    },
  };
  return store;
}

/** A real task whose builder does only what the test tells it to. */
function manualBuild(task, options) {
  const { spec, context, signal } = task;
  const end = (outcome) => task.state.phase === "finished" || task.finish(outcome);
  let download = { resolve() {}, reject() {} };
  signal.addEventListener("abort", () => {
    download.reject(signal.reason);
    queueMicrotask(() => end(outcomeOfError(signal.reason, true)));
  });
  const build = {
    name: shortName(spec.drvPath),
    task,
    options,
    /** The outputs now exist on machine `a`. `floatingName` names those that have no path yet. */
    built(floatingName) {
      const outputs = new Map(
        spec.derivation.outputs.map(({ name, path }) => [
          name,
          { path: path ?? pathOf(floatingName), signatures: [] },
        ]),
      );
      const infos = [...outputs.values()].map(({ path }) => infoOf(path));
      const downloaded = new Promise((resolve, reject) => {
        download = { resolve, reject };
      });
      downloaded.catch(() => {});
      const entry = { machine: { uri: "a" } };
      context.outputs.receive({ spec, entry, outputs, infos, downloaded }, signal).then(
        () => end(outcomeOfResult({ status: "Built", outputs }, "a")),
        // The scheduler would try the same task again.
        () => {},
      );
      return settle();
    },
    saved() {
      download.resolve();
      return settle();
    },
    machineLost() {
      download.reject(new Error("connection lost"));
      return settle();
    },
    async succeed(floatingName) {
      await build.built(floatingName);
      await build.saved();
    },
    fail(log = "", status = "PermanentFailure") {
      task.subscribers.log(Buffer.from(log));
      const result = { status, message: "exit 1", outputs: new Map() };
      end(outcomeOfResult(result, "a"));
      return settle();
    },
  };
  return build;
}

/** A real scheduler that has no machine. */
export function idleScheduler(clock) {
  const scheduler = new Scheduler({ settings: () => ({ clock }), readDurations: async () => [] });
  scheduler.close();
  return scheduler;
}

/** `SharedBuilds` on a store in memory and a scheduler whose machines are all of system `x`. */
export function fakeGateway(graph = {}, overrides = {}) {
  const clock = new SteppedClock(0);
  const store = fakeGraphStore(graph);
  const submitted = [];
  const reservations = new Set();
  const refusals = [];
  const logs = new Map();
  const scheduler = {
    availability: (_, { system }) => ({ fitting: system === "x" ? ["a"] : [] }),
    explain: (_, { system }) => `no machine builds ${system}`,
    reserve(_, needs, entry) {
      const reservation = { needs, entry, cancel: () => reservations.delete(reservation) };
      reservations.add(reservation);
      return reservation;
    },
    recordRefusal: (refusal) => refusals.push(refusal),
    reviewBackground() {},
    raisePriority: (...args) => idleScheduler(clock).raisePriority(...args),
    submit(spec, context, options) {
      const task = new BuildTask(spec, context, clock, { ...options, logs: { create } });
      options.reservation?.cancel();
      submitted.push(manualBuild(task, options));
      return task;
    },
  };
  const create = (drvPath) => {
    const log = { text: "", ended: false };
    logs.set(shortName(drvPath), log);
    return {
      write: (bytes) => Object.assign(log, { text: log.text + bytes }),
      end: async () => Object.assign(log, { ended: true }),
      discard: () => logs.delete(shortName(drvPath)),
    };
  };
  const settings = {
    keepGoing: false,
    gracePeriod: 1000,
    maxSteps: 100,
    buildersSubstitute: true,
    ...overrides,
  };
  const builds = new SharedBuilds({
    scheduler,
    store,
    hostStore: () => undefined,
    machineSet: () => ({}),
    substitute: () => false,
    settings: () => settings,
  });
  return {
    clock,
    store,
    builds,
    settings,
    reservations,
    logs,
    refusals,
    started: () => submitted.map(({ name }) => name),
    /** The latest build of that name. */
    step: (name) => submitted.findLast((build) => build.name === name),
  };
}
