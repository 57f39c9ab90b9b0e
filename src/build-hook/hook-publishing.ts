/** What a hook's builds have to do with uploads to binary caches. */
export interface HookPublishing {
  /** Whether any cache takes the builds of hooks. */
  readonly coversHooks: boolean;
  /** Why uploads are failing. Each Nix command is told once. */
  problems(): string[];
}
