import type { Config } from "../config/index.ts";

/** Puts a prepared configuration into effect. It cannot fail. */
export type Commit = () => void;

/**
 * A part of the daemon. The daemon calls these in this order, and `prepare` again at each reload.
 */
export interface Service {
  /** Does all that could fail for this configuration, and changes nothing. */
  prepare(config: Config): Commit | Promise<Commit>;
  /** Called after each commit, and the first time before any client is served. */
  start?(): Promise<void>;
  /** A successor may take over from now on. Builds that are running go on. */
  stop?(): void;
  /**
   * The last build has ended, or has been handed over. Resolves once nothing would be lost by
   * exiting. Work that a successor can do is given `graceMs`.
   */
  close?(graceMs: number): Promise<unknown>;
}

/** Rejects at the first service that refuses, so a configuration applies whole or not at all. */
export async function prepareAll(services: readonly Service[], config: Config): Promise<Commit> {
  const commits: Commit[] = [];
  for (const service of services) commits.push(await service.prepare(config));
  return () => {
    for (const commit of commits) commit();
  };
}
