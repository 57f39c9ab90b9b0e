import type { Server } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { type Caller, dial, listen, PROTOCOL, VERSION } from "../../relay/index.ts";

/** The door at which a scheduler asks for another's socket. */
const SUCCESSION = "succession";
const MAX_SUCCESSIONS = 10;

export type Doors = Readonly<Record<string, (caller: Caller) => Promise<void>>>;

/** Holds the scheduler's socket, and puts each caller through to the door that it asks for. */
export class Switchboard {
  readonly callers = new Set<Caller>();
  #server: Server | undefined;
  #onHold: Caller[] | undefined = [];
  #makeWay: (() => void) | undefined;

  /** `stepDown` is given to a scheduler that a hook started, which makes way for any other. */
  constructor(
    readonly doors: Doors,
    readonly stepDown: ((why: string) => void) | undefined,
  ) {}

  /** Says whether the socket is ours. */
  async open(path: string): Promise<boolean> {
    for (let tries = 0; tries < MAX_SUCCESSIONS; tries++) {
      this.#server = await listen(path, 0o600, (caller) =>
        this.#onHold ? this.#onHold.push(caller) : this.#answer(caller),
      );
      if (this.#server || this.stepDown) return this.#server !== undefined;
      (await dial(path, { door: SUCCESSION, onFrame() {} }))?.destroy();
      await sleep(10);
    }
    throw new Error(`another scheduler is listening at ${path}`);
  }

  /** Callers are on hold until this is called. */
  ready(): void {
    for (const caller of this.#onHold ?? []) if (!caller.gone.aborted) this.#answer(caller);
    this.#onHold = undefined;
  }

  /** From now on only commands are answered. Any other caller needs a successor, which needs the socket. */
  retire(makeWay: () => void): void {
    this.#makeWay = makeWay;
  }

  /** Callers that are through stay connected. */
  close(): void {
    this.#server?.close();
    this.#server = undefined;
  }

  #answer(caller: Caller): void {
    const { protocol, version, door } = caller.hello;
    const serve = Object.hasOwn(this.doors, door) ? this.doors[door] : undefined;
    if (this.stepDown && this.#server && door === SUCCESSION) this.stepDown("drover serve has started");
    if (
      this.stepDown &&
      this.#server &&
      ["hook", "resume"].includes(door) &&
      (version !== VERSION || protocol !== PROTOCOL)
    ) {
      this.stepDown(`a hook of version ${version} called`);
    }
    if (door !== "control") this.#makeWay?.();
    if (!this.#server) caller.hangUp();
    else if (door === SUCCESSION) caller.refuse(`another scheduler (pid ${process.pid}) is already listening`);
    else if (protocol !== PROTOCOL || !serve) {
      caller.refuse(`the running one is version ${VERSION} and cannot serve version ${version}. Restart it`);
    } else {
      this.callers.add(caller);
      caller.gone.addEventListener("abort", () => this.callers.delete(caller));
      caller.welcome();
      serve(caller).catch((error: Error) => {
        void caller.write(2, Buffer.from(`drover: ${error.message}\n`));
        caller.exit(1);
      });
    }
  }
}
