import { EventEmitter } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Ec2Cloud, Journal, Provisioner, UNUSED } from "../../src/provisioner/index.ts";
import { SteppedClock } from "../stepped-clock.ts";
import { Ec2Model } from "./model.ts";
import { Ec2Server } from "./server.ts";

const CLOUD_CALLS = "list prepare imageWarning launch terminate stop start hideUserData".split(" ");

/**
 * The real provisioner and the real SDK against the local EC2, on a stepped clock. Instances answer
 * as soon as they run. The caller points the SDK at `api.env`.
 */
export class InProcessFleet {
  clock = new SteppedClock();
  /** How many builds are waiting. */
  waiting = 0;
  /** How long a write of the journal takes. */
  writeMs = 0;
  writes = 0;
  stored;
  #calls = new Set();

  static async start(options) {
    const fleet = new InProcessFleet();
    fleet.model = new Ec2Model({ now: () => fleet.clock.now(), ...options });
    fleet.api = await new Ec2Server(fleet.model).start();
    return fleet;
  }

  /** Starts a provisioner, in place of any earlier one. */
  async open(pool) {
    this.provisioner?.halt();
    this.pool = pool;
    const cloud = new Ec2Cloud(pool.ec2, this.clock);
    cloud.consoleOutput = async () =>
      "BEGIN SSH HOST KEY FINGERPRINTS SHA256: END SSH HOST KEY FINGERPRINTS";
    for (const name of CLOUD_CALLS) {
      const call = cloud[name].bind(cloud);
      cloud[name] = (...args) => {
        const result = call(...args);
        const ended = result.catch(() => {}).then(() => this.#calls.delete(ended));
        this.#calls.add(ended);
        return result;
      };
    }
    const documents = {
      read: async () => this.stored,
      write: async (_, value) => {
        this.writes++;
        if (this.writeMs) await this.clock.sleep(this.writeMs);
        this.stored = value;
      },
    };
    const deps = {
      ssh: {
        findHostKey: async () => "key",
        checkReady: async () => ({}),
        heartbeat: async () => ({ kind: "postponed" }),
      },
      events: new EventEmitter(),
      journal: new Journal(documents, "journal"),
      cloud: () => cloud,
      clock: this.clock,
      random: () => 0.5,
    };
    const needs = { system: pool.systems[0], features: [] };
    const workload = {
      pollMs: 0,
      settleMs: 0,
      observe: async () => ({
        demand: [{ needs, count: this.waiting, poolsOnly: true, avoid: [] }],
        usage: () => UNUSED,
      }),
      publish: async () => {},
    };
    this.provisioner = await Provisioner.open(deps, workload, [pool], { configured: "test" });
  }

  /** The stages of its members. */
  get stages() {
    return this.provisioner.members.map(({ stage }) => stage.name);
  }

  /** One tick, with all the calls to EC2 that follow from it. */
  async tick(ms = 100) {
    await this.clock.step(ms);
    this.model.advance();
    this.provisioner.tick();
    for (await nextTurn(); this.#calls.size > 0; await nextTurn()) await Promise.all(this.#calls);
  }

  /** Ticks until the condition holds, and returns how often. */
  async until(condition, ms = 100) {
    let ticks = 0;
    for (; !condition(); ticks++) {
      if (ticks > 1000) throw new Error(`gave up waiting for ${condition} with ${this.stages}`);
      await this.tick(ms);
    }
    return ticks;
  }

  /** Runs that many instances of the pool, and has them adopted. */
  async adopt(pool, count) {
    this.api.pageSize = 1000;
    const tags = { "drover:fleet": "test", "drover:pool": pool.name };
    for (let n = 0; n < count; n++) this.model.enter(this.model.create({ tags }), "running");
    this.waiting = count * pool.maxJobs;
    await this.open(pool);
    await this.until(() => this.stages.filter((stage) => stage === "ready").length === count);
  }
}
