import type { StorePath } from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import { NixProcess } from "./nix-process.ts";
import type { NixSettings } from "./nix-settings.ts";
import { isAlive } from "./process-facts.ts";

/** The last hook of a command exits just before Nix does, so the first checks come quickly. */
const CHECK_MS = { first: 2, longest: 50 };
/** Long enough to bridge the gap between one build's hook and the next. */
const LINGER_MS = 2000;

/** Groups hooks by the Nix that runs them. Our sessions pin what they touch, so they end promptly with that Nix. */
export class NixProcesses {
  readonly #nixProcesses = new Map<string, NixProcess>();
  readonly #watches = new Map<NixProcess, NodeJS.Timeout>();

  /** The parent of a hook, for as long as the hook lives. */
  of(relay: RelayConnection, settings: NixSettings, drvPath: StorePath): NixProcess {
    relay.gone.throwIfAborted();
    const pid = relay.hello.parentPid;
    // One process may change its settings between requests, and a process id may be used again.
    const key = JSON.stringify([pid, settings.store, settings.inherited, relay.hello.env]);
    const nixProcess =
      this.#nixProcesses.get(key) ?? new NixProcess(relay.hello, settings, drvPath);
    this.#nixProcesses.set(key, nixProcess);
    this.#stopWatching(nixProcess);
    nixProcess.hooks++;
    relay.gone.addEventListener(
      "abort",
      () => --nixProcess.hooks === 0 && this.#watch(key, nixProcess, pid),
    );
    return nixProcess;
  }

  #watch(key: string, nixProcess: NixProcess, pid: number): void {
    const since = Date.now();
    const check = (): void => {
      const waitedMs = Date.now() - since;
      if (isAlive(pid) && waitedMs < LINGER_MS) {
        const delayMs = Math.min(CHECK_MS.longest, Math.max(CHECK_MS.first, waitedMs / 10));
        this.#watches.set(nixProcess, setTimeout(check, delayMs).unref());
        return;
      }
      this.#stopWatching(nixProcess);
      this.#nixProcesses.delete(key);
      nixProcess.home.close();
    };
    check();
  }

  #stopWatching(nixProcess: NixProcess): void {
    clearTimeout(this.#watches.get(nixProcess));
    this.#watches.delete(nixProcess);
  }
}
