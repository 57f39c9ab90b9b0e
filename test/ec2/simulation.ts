import { EventEmitter } from "node:events";
import { setImmediate as settle } from "node:timers/promises";
import { parseConfig } from "../../src/config/load.ts";
import { toCloudError } from "../../src/provisioner/ec2/errors.ts";
import { Journal, Provisioner, UNUSED } from "../../src/provisioner/index.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { place } from "../../src/scheduler/queue/placement.ts";
import { Ec2Error, Ec2Model } from "./model.ts";

/** Numbers in [0, 1) that depend on the seed alone. */
export function seeded(seed) {
  let state = (Math.imul(seed + 1, 2654435761) >>> 1) % 2147483646 || 1;
  return () => {
    state = (state * 48271) % 2147483647;
    return state / 2147483647;
  };
}

export function poolWith(keys, ec2 = "") {
  const text =
    `[pools.p]\nsystems = ["s"]\nsshKey = "k"\n${keys}\n` +
    `[pools.p.ec2]\nregion = "r"\nimage = "ami-1"\ninstanceTypes = ["a", "b"]\n${ec2}`;
  return parseConfig(text, "simulation").pools[0];
}

const NEEDS = { system: "s", features: [] };
const never = new Promise(() => {});

/**
 * The real provisioner on a simulated clock, with a modelled EC2 and a queue of builds that take a
 * given time.
 */
export class Simulation {
  now = 1_800_000_000_000;
  /** Builds whose inputs are not all built. */
  blocked = [];
  waiting = [];
  running = [];
  finished = [];
  /** Instances that were stopped or terminated under a build. */
  wrongKills = [];
  /** Returns "crash-before", "crash-after", "lose-reply" or an error code. */
  fault = () => undefined;
  /** Set to drive the provisioner as a scheduler that has lost the lead does. */
  following = false;
  heartbeats = 0;
  #stored;
  #supply;
  #tokens = 0;
  #daemon;

  constructor({ pool, random, bootMs, lag }) {
    Object.assign(this, { pool, random, bootMs });
    this.model = new Ec2Model({ now: () => this.now, lag, transitionMs: 10_000 });
    this.model.onState = ({ id, state }) => {
      const lost = state === "running" ? [] : this.running.filter(({ on }) => on === id);
      if (lost.length > 0 && state !== "terminated") this.wrongKills.push(id);
      this.#requeue(lost);
    };
  }

  /** `inputs` are builds that this has returned. Of the ready ones, the highest priority starts. */
  submit(durationMs, { estimateMs, inputs = [], priority = 0 } = {}) {
    const build = { durationMs, estimateMs, inputs, priority, submittedAt: this.now };
    (inputs.length > 0 ? this.blocked : this.waiting).push(build);
    return build;
  }

  /** The process dies: its calls never return, and its clients ask again. */
  crash() {
    this.#daemon = undefined;
    this.#supply = undefined;
    this.#requeue(this.running);
  }

  async step(ms) {
    this.now += ms;
    this.model.advance();
    this.#finishBuilds();
    if (!this.#daemon) await this.#restart();
    const { provisioner } = this.#daemon;
    this.#dispatch();
    if (this.now % 10_000 < ms) provisioner.reconcile();
    if (this.following) provisioner.keepAlive();
    else provisioner.tick();
    await settle();
  }

  async run(seconds) {
    for (let second = 0; second < seconds; second++) await this.step(1000);
  }

  get provisioner() {
    return this.#daemon.provisioner;
  }

  #finishBuilds() {
    const ended = this.running.filter(({ endsAt }) => endsAt <= this.now);
    if (ended.length === 0) return;
    this.finished.push(...ended.map((build) => Object.assign(build, { built: true })));
    this.running = this.running.filter(({ built }) => !built);
    const isReady = ({ inputs }) => inputs.every(({ built }) => built);
    for (const build of this.blocked.filter(isReady))
      this.waiting.push(Object.assign(build, { submittedAt: this.now }));
    this.blocked = this.blocked.filter((build) => !isReady(build));
    this.waiting.sort((a, b) => b.priority - a.priority);
    // As in a real graph, one dependent of each build prefers the machine that has its input.
    for (const build of ended) {
      const next = this.waiting.find(({ inputs, near }) => !near && inputs.includes(build));
      if (next) next.near = `ec2://p/${build.on}`;
    }
  }

  /** What a scheduler with these builds would tell the provisioner. */
  #outlook() {
    const builds = [...this.running, ...this.waiting, ...this.blocked];
    if (!this.pool.forecast || !builds.some(({ estimateMs }) => estimateMs)) return undefined;
    const indices = new Map(builds.map((build, index) => [build, index]));
    const seconds = (ms) => ms && Math.ceil(ms / 1000);
    const state = ({ on, startedAt, submittedAt, inputs }, index) => {
      if (index < this.running.length)
        return { on: `ec2://p/${on}`, elapsed: seconds(this.now - startedAt) };
      if (index < this.running.length + this.waiting.length)
        return { elapsed: seconds(this.now - submittedAt) };
      return { inputs: inputs.flatMap((input) => indices.get(input) ?? []) };
    };
    return {
      kinds: [{ needs: NEEDS, withPools: true }],
      listed: [],
      complete: builds.every(({ estimateMs }) => estimateMs),
      builds: builds.map((build, index) => ({
        kind: 0,
        estimate: seconds(build.estimateMs),
        ...state(build, index),
      })),
    };
  }

  #requeue(builds) {
    this.waiting.unshift(...builds);
    this.running = this.running.filter((build) => !builds.includes(build));
  }

  #usage(id) {
    const running = this.running.filter(({ on }) => on === id).length;
    return { ...UNUSED, running, busy: running > 0, builds: this.#daemon.builds.get(id) ?? 0 };
  }

  /** Places builds with the scheduler's own function. */
  #dispatch() {
    if (this.waiting.length === 0) return;
    const entries = (this.#supply?.machines ?? []).flatMap(({ machine, leaving }) => {
      const id = machine.uri.split("/").at(-1);
      if (leaving || !this.#isUp(id)) return [];
      const slots = new MachineSlots();
      for (const { on, expectedEnd } of this.running) if (on === id) slots.take(expectedEnd);
      slots.observePeers(0, this.#usage(id).builds);
      const { maxBuilds } = this.pool;
      return { id, machine, slots, pool: "p", maxBuilds, builder: { up: true } };
    });
    while (this.waiting.length > 0) {
      const [build] = this.waiting;
      const expectedEnd = build.estimateMs && this.now + build.estimateMs;
      const expectedRun = () => expectedEnd && { start: this.now, end: expectedEnd };
      const request = { inputs: [], expectedRun, preferred: build.near && { uri: build.near } };
      const entry = place(entries, request, { holdersOf() {} })?.entry;
      if (!entry) return;
      entry.slots.take(expectedEnd);
      const times = { startedAt: this.now, endsAt: this.now + build.durationMs, expectedEnd };
      this.running.push(Object.assign(this.waiting.shift(), { on: entry.id, ...times }));
      this.#daemon.builds.set(entry.id, entry.slots.started);
    }
  }

  #isUp(id) {
    const { state, history, neverBoots } = this.model.instances[Number(id.slice(2)) - 1];
    return state === "running" && !neverBoots && this.now - history.at(-2).at >= this.bootMs;
  }

  async #restart() {
    const daemon = { builds: new Map() };
    this.#daemon = daemon;
    const call = async (name, effect) => {
      const fault = this.#daemon === daemon && this.fault(name);
      if (fault === "crash-before") this.crash();
      if (this.#daemon !== daemon) return never;
      try {
        if (fault && !["crash-after", "lose-reply"].includes(fault)) throw new Ec2Error(fault, 503);
        const result = effect();
        if (fault === "lose-reply") throw new Error("socket hang up");
        if (fault === "crash-after") this.crash();
        return this.#daemon === daemon ? result : never;
      } catch (error) {
        throw toCloudError(error);
      }
    };
    const view = ({ id, token, state, reason, type, launchedAt, address, spot }) => ({
      id,
      token,
      pool: "p",
      state,
      stateReason: reason,
      type,
      launchedAt,
      publicAddress: address,
      spot,
      reclaimed: false,
      hostKey: "key",
    });
    const cloud = {
      list: () => call("list", () => this.model.describe().map(view)),
      prepare: async (_, __, placement) => ({ token: `t${++this.#tokens}`, request: placement }),
      launch: ({ token, request: { type, subnet, spot } }) =>
        call("launch", () => view(this.model.run({ token, type, subnet, spot, tags: {} }))),
      hideUserData: async () => {},
      imageWarning: async () => undefined,
      ...Object.fromEntries(
        ["terminate", "stop", "start"].map((verb) => [
          verb,
          (id) => call(verb, () => this.model[verb]([id])),
        ]),
      ),
    };
    const reach = async ({ instance }) =>
      instance && this.#isUp(instance.id) ? {} : Promise.reject(new Error("no answer"));
    const documents = {
      read: async () => this.#stored,
      write: (_, value) => call("write", () => (this.#stored = value)),
    };
    const workload = {
      pollMs: 0,
      settleMs: 0,
      observe: async () => {
        const usage = new Map(
          (this.#supply?.machines ?? [])
            .map(({ machine }) => machine.uri.split("/").at(-1))
            .map((id) => [id, this.#usage(id)]),
        );
        const demand = [{ needs: NEEDS, count: this.waiting.length, poolsOnly: true, avoid: [] }];
        const outlook = this.#outlook();
        return {
          demand,
          outlooks: outlook ? [outlook] : [],
          demandWithoutOutlook: outlook ? [] : demand,
          usage: ({ instance }) => usage.get(instance?.id) ?? UNUSED,
        };
      },
      publish: async (supply) => {
        if (this.#daemon === daemon) this.#supply = supply;
      },
    };
    const deps = {
      ssh: {
        checkReady: reach,
        heartbeat: async ({ host }) => {
          await reach({ instance: this.model.instances.find(({ address }) => address === host) });
          this.heartbeats++;
          return { kind: "postponed" };
        },
      },
      events: new EventEmitter(),
      journal: new Journal(documents, "j"),
      cloud: () => cloud,
      clock: { now: () => this.now },
      random: this.random,
    };
    daemon.provisioner = await Provisioner.open(deps, workload, [this.pool], { fallback: "f" });
  }
}
