import type { StorePath } from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import type { Scheduler } from "../scheduler/index.ts";
import type { Timer } from "../time/index.ts";
import { NixProcess } from "./nix-process.ts";
import type { NixSettings } from "./nix-settings.ts";
import { isAlive } from "./process-facts.ts";

/** The last hook of a command exits just before Nix does, so the first checks come quickly. */
const CHECK_MS = { first: 2, longest: 50 };
/** Long enough to bridge the gap between one build's hook and the next. */
const LINGER_MS = 2000;

/** Owns a `NixProcess` for each Nix that runs hooks, and closes it as soon as that Nix is gone. */
export class NixProcesses {
  readonly #processes = new Map<string, NixProcess>();
  readonly #checks = new Map<NixProcess, Timer>();

  constructor(readonly scheduler: Scheduler) {}

  /** The process that has started a hook. It stays open at least as long as the hook lives. */
  of(relay: RelayConnection, settings: NixSettings, example: StorePath): NixProcess {
    relay.gone.throwIfAborted();
    const { hello } = relay;
    // One process may change its settings between requests, and a process id may be used again.
    const key = JSON.stringify([hello.parentPid, settings.store, settings.inherited, hello.env]);
    const nix =
      this.#processes.get(key) ?? new NixProcess(this.scheduler, hello, settings, example);
    this.#processes.set(key, nix);
    this.#checks.get(nix)?.cancel();
    nix.hooks++;
    relay.gone.addEventListener("abort", () => {
      if (--nix.hooks === 0) this.#closeWhenGone(key, nix, hello.parentPid);
    });
    return nix;
  }

  #closeWhenGone(key: string, nix: NixProcess, pid: number): void {
    const { clock } = this.scheduler;
    const since = clock.now();
    const check = (): void => {
      const waitedMs = clock.now() - since;
      if (isAlive(pid) && waitedMs < LINGER_MS) {
        const delayMs = Math.min(CHECK_MS.longest, Math.max(CHECK_MS.first, waitedMs / 10));
        this.#checks.set(nix, clock.after(delayMs, check));
        return;
      }
      this.#checks.delete(nix);
      this.#processes.delete(key);
      nix.close();
    };
    check();
  }
}
