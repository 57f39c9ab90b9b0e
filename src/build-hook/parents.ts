import type { StorePath } from "../nix/index.ts";
import type { Caller } from "../relay/index.ts";
import type { NixSettings } from "./nix-settings.ts";
import { Parent } from "./parent.ts";
import { isAlive } from "./process-facts.ts";

const CHECK_MS = 50;
/** Long enough to bridge the gap between one build's hook and the next. */
const LINGER_MS = 2000;

/** Groups hooks by the Nix that runs them. Our sessions pin what they import, so they end promptly with that Nix. */
export class Parents {
  readonly #parents = new Map<string, Parent>();
  readonly #watches = new Map<Parent, NodeJS.Timeout>();

  /** The parent of a hook, for as long as the hook lives. */
  of(caller: Caller, settings: NixSettings, drvPath: StorePath): Parent {
    caller.gone.throwIfAborted();
    const pid = caller.hello.parentPid;
    const key = `${pid} ${settings.store}`;
    const parent = this.#parents.get(key) ?? new Parent(caller.hello, settings, drvPath);
    this.#parents.set(key, parent);
    this.#stopWatching(parent);
    parent.hooks++;
    caller.gone.addEventListener("abort", () => --parent.hooks === 0 && this.#watch(key, parent, pid));
    return parent;
  }

  #watch(key: string, parent: Parent, pid: number): void {
    const deadline = Date.now() + LINGER_MS;
    const check = (): void => {
      if (isAlive(pid) && Date.now() < deadline) return;
      this.#stopWatching(parent);
      this.#parents.delete(key);
      parent.home.sessions.close();
    };
    this.#watches.set(parent, setInterval(check, CHECK_MS).unref());
  }

  #stopWatching(parent: Parent): void {
    clearInterval(this.#watches.get(parent));
    this.#watches.delete(parent);
  }
}
