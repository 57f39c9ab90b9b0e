export class Ec2Error extends Error {
  constructor(code, status = 400) {
    super(`simulated ${code}`);
    this.name = code;
    this.$metadata = { httpStatusCode: status };
  }
}

const NEXT_STATE = { pending: "running", stopping: "stopped", "shutting-down": "terminated" };

/**
 * What one region of EC2 does with instances, on a given clock. The server and the simulation share
 * it.
 */
export class Ec2Model {
  instances = [];
  /** The most instances that one pool ever had at once. */
  peak = 0;
  /** Returns an error code to refuse a launch with. */
  refuse = () => undefined;
  /** Returns a reason for which an accepted launch ends without running. */
  failAfterLaunch = () => undefined;
  onState = () => {};
  /**
   * What a call about an unknown id fails with. Under the documented IAM policy it is
   * "UnauthorizedOperation".
   */
  unknownIdCode = "InvalidInstanceID.NotFound";
  #tokens = new Map();
  #buckets = new Map();
  #addresses = 0;

  /** `lag` returns how far behind a reply is. */
  constructor({ now = Date.now, lag = () => 0, transitionMs = 100 } = {}) {
    Object.assign(this, { now, lag, transitionMs });
  }

  get alive() {
    return this.instances.filter(
      ({ state }) => state !== "terminated" && state !== "shutting-down",
    );
  }

  advance() {
    for (const instance of this.instances) {
      const next = NEXT_STATE[instance.state];
      if (!next || this.now() - instance.history.at(-1).at < this.transitionMs) continue;
      if (instance.failAfterLaunch) this.enter(instance, "terminated", instance.failAfterLaunch);
      else this.enter(instance, next, instance.reason);
    }
  }

  /** A public address comes late, and is a new one after each start. */
  enter(instance, state, reason) {
    const address =
      state === "running"
        ? `127.77.${++this.#addresses >> 7}.${1 + (this.#addresses % 128)}`
        : undefined;
    Object.assign(instance, { state, reason, address });
    instance.history.push({ at: this.now(), state, reason, address });
    const isPeer = ({ tags }) => tags["drover:pool"] === instance.tags["drover:pool"];
    if (state === "pending") this.peak = Math.max(this.peak, this.alive.filter(isPeer).length);
    this.onState(instance);
  }

  run(launch) {
    this.#takeToken("run", 5, 2);
    // A token counts within its zone only, and stays bound after a failure.
    const scope = `${launch.token} ${launch.subnet}`;
    const earlier = this.#tokens.get(scope) ?? { text: JSON.stringify(launch) };
    this.#tokens.set(scope, earlier);
    if (earlier.text !== JSON.stringify(launch)) throw new Ec2Error("IdempotentParameterMismatch");
    if (earlier.instance?.state === "terminated")
      throw new Ec2Error("IdempotentInstanceTerminated");
    if (earlier.instance) return earlier.instance;
    const code = this.refuse(launch);
    if (code) throw new Ec2Error(code, code.includes("Capacity") ? 500 : 400);
    earlier.instance = this.create({ ...launch, failAfterLaunch: this.failAfterLaunch(launch) });
    return earlier.instance;
  }

  create(launch) {
    const instance = {
      id: `i-${String(this.instances.length + 1).padStart(8, "0")}`,
      launchedAt: this.now(),
      history: [],
      ...launch,
    };
    this.instances.push(instance);
    this.enter(instance, "pending");
    return instance;
  }

  describe() {
    const then = this.now() - this.lag();
    return this.instances.flatMap((instance) => {
      const past = instance.history.findLast(({ at }) => at <= then);
      return past && !instance.agedOut ? { ...instance, ...past } : [];
    });
  }

  /** One unknown id fails them all. */
  find(ids) {
    const visible = new Set(this.describe().map(({ id }) => id));
    if (ids.length > 1000) throw new Ec2Error("InvalidParameterValue");
    if (ids.some((id) => !visible.has(id))) throw new Ec2Error(this.unknownIdCode);
    return this.instances.filter(({ id }) => ids.includes(id));
  }

  terminate(ids) {
    this.#takeToken("terminate", 100, 5);
    const alive = this.find(ids).filter(({ state }) => !/terminated|shutting/.test(state));
    for (const instance of alive)
      this.enter(instance, "shutting-down", "Client.UserInitiatedShutdown");
  }

  stop(ids) {
    this.#shift(ids, "running", "stopping", "stopped");
  }

  start(ids) {
    this.#takeToken("start", 5, 2);
    this.#shift(ids, "stopped", "pending", "running");
  }

  #shift(ids, from, via, to) {
    for (const instance of this.find(ids)) {
      if (instance.spot) throw new Ec2Error("UnsupportedOperation");
      if (instance.state === from) this.enter(instance, via);
      else if (instance.state !== via && instance.state !== to)
        throw new Ec2Error("IncorrectInstanceState");
    }
  }

  #takeToken(action, burst, perSecond) {
    const { tokens = burst, at = this.now() } = this.#buckets.get(action) ?? {};
    const available = Math.min(burst, tokens + ((this.now() - at) / 1000) * perSecond);
    if (available < 1) throw new Ec2Error("RequestLimitExceeded", 503);
    this.#buckets.set(action, { tokens: available - 1, at: this.now() });
  }
}
