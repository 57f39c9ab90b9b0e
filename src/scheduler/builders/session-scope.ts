import type { LocalNix } from "./local-nix.ts";

/**
 * Says whose environment and settings sessions start with, and when those sessions end. Each Nix
 * command that uses the hook has a scope, and the gateway has one for all its clients.
 */
export class SessionScope {
  #listeners: (() => void)[] | undefined = [];

  constructor(readonly nix: LocalNix) {}

  onClose(listener: () => void): void {
    if (this.#listeners) this.#listeners.push(listener);
    else queueMicrotask(listener);
  }

  close(): void {
    for (const listener of this.#listeners ?? []) listener();
    this.#listeners = undefined;
  }
}
