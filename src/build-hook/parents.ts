import type { StorePath } from "../nix/index.ts";
import type { Caller } from "../relay/index.ts";
import type { NixSettings } from "./nix-settings.ts";
import { Parent } from "./parent.ts";
import { isAlive } from "./process-facts.ts";

/** The last hook of a command exits just before Nix does, so the first checks come quickly. */
const CHECK_MS = { first: 2, longest: 50 };
/** Long enough to bridge the gap between one build's hook and the next. */
const LINGER_MS = 2000;

/** Groups hooks by the Nix that runs them. Our sessions pin what they touch, so they end promptly with that Nix. */
export class Parents {
  readonly #parents = new Map<string, Parent>();
  readonly #watches = new Map<Parent, NodeJS.Timeout>();

  /** The parent of a hook, for as long as the hook lives. */
  of(caller: Caller, settings: NixSettings, drvPath: StorePath): Parent {
    caller.gone.throwIfAborted();
    const pid = caller.hello.parentPid;
    // One process may change its settings between requests, and a process id may be used again.
    const key = JSON.stringify([pid, settings.store, settings.inherited, caller.hello.env]);
    const parent = this.#parents.get(key) ?? new Parent(caller.hello, settings, drvPath);
    this.#parents.set(key, parent);
    this.#stopWatching(parent);
    parent.hooks++;
    caller.gone.addEventListener("abort", () => --parent.hooks === 0 && this.#watch(key, parent, pid));
    return parent;
  }

  #watch(key: string, parent: Parent, pid: number): void {
    const since = Date.now();
    const check = (): void => {
      const waitedMs = Date.now() - since;
      if (isAlive(pid) && waitedMs < LINGER_MS) {
        const delayMs = Math.min(CHECK_MS.longest, Math.max(CHECK_MS.first, waitedMs / 10));
        this.#watches.set(parent, setTimeout(check, delayMs).unref());
        return;
      }
      this.#stopWatching(parent);
      this.#parents.delete(key);
      parent.home.close();
    };
    check();
  }

  #stopWatching(parent: Parent): void {
    clearTimeout(this.#watches.get(parent));
    this.#watches.delete(parent);
  }
}
