/** As for a jobset in Hydra. */
export const DEFAULT_SHARES = 100;

/** One of those who share the farm: a Nix command that uses the hook, or a user of the gateway. */
export class Client {
  /** Its builds that hold a slot. */
  running = 0;
  /** The builds that it has started, divided by its shares. */
  served = 0;

  constructor(
    readonly name: string,
    public shares = DEFAULT_SHARES,
  ) {}
}
