import type { LocalNix } from "./local-nix.ts";

/**
 * Says whose environment and settings sessions start with, and when those sessions end. Each Nix
 * command that uses the hook has a scope, and the gateway has one for all its clients.
 */
export class SessionScope {
  #listeners: Set<() => void> | undefined = new Set();

  constructor(readonly nix: LocalNix) {}

  /** Returns a function that removes the listener. */
  onClose(listener: () => void): () => void {
    if (this.#listeners) this.#listeners.add(listener);
    else queueMicrotask(listener);
    return () => void this.#listeners?.delete(listener);
  }

  close(): void {
    for (const listener of this.#listeners ?? []) listener();
    this.#listeners = undefined;
  }
}
