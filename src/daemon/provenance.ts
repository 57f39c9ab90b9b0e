import type { Config } from "../config/index.ts";
import { readProvenanceKey } from "../config/index.ts";
import type { SecretKey, StorePath } from "../nix/index.ts";
import {
  type Attestation,
  type AttestationSource,
  type Attestor,
  loadProvenance,
} from "../publish/index.ts";
import { stateDir, VERSION } from "../relay/index.ts";
import type { OutputsHold, SavedOutputs, Scheduler } from "../scheduler/index.ts";
import type { Clock } from "../time/index.ts";
import type { Commit, Service } from "./service.ts";

/** Each property is read when it is used, since `config` changes and `scheduler` is made later. */
export interface ProvenanceDeps {
  readonly config: Config;
  readonly clock: Clock;
  readonly scheduler: Pick<Scheduler, "events">;
  setProblem(topic: string, problem: string | undefined): void;
}

/** Owns the scheduler's `Attestor`, which is loaded when it is first needed, and its listener. */
export class ProvenanceService implements AttestationSource, Service {
  #attestor: Promise<Attestor> | undefined;
  #listener: ((saved: SavedOutputs, hold: OutputsHold) => void) | undefined;

  constructor(readonly deps: ProvenanceDeps) {}

  prepare(config: Config): Commit {
    const key = readProvenanceKey(config);
    return () => this.#signWith(key, config);
  }

  /** Signs the builds that finish from now on with this key, or none if there is no key. */
  #signWith(key: SecretKey | undefined, config: Config): void {
    const { scheduler } = this.deps;
    if (this.#listener) scheduler.events.off("outputs", this.#listener);
    this.#listener = undefined;
    if (!key) return;
    const builderId =
      config.provenance?.builderId ?? `urn:drover:builder:${encodeURIComponent(key.name)}`;
    const signer = { key, builderId, version: VERSION };
    this.#listener = (saved, hold) => {
      const recorded = this.#load().then((attestor) => attestor.record(saved, signer));
      hold.waitFor(
        recorded.catch(({ message }: Error) =>
          this.#setProblem(`${saved.spec.drvPath}: ${message}`),
        ),
      );
    };
    // It comes before the uploader's listener, so a build is recorded before it is asked about.
    scheduler.events.prependListener("outputs", this.#listener);
  }

  attestationsOf(path: StorePath, narHash: string): Promise<Attestation[]> {
    return this.#load().then((attestor) => attestor.attestationsOf(path, narHash));
  }

  latestEnvelope(path: StorePath): Promise<Buffer | undefined> {
    return this.#load().then((attestor) => attestor.latestEnvelope(path));
  }

  async close(): Promise<void> {
    await (await this.#attestor)?.flush();
  }

  #load(): Promise<Attestor> {
    this.#attestor ??= loadProvenance().then(
      ({ Attestor }) =>
        new Attestor({
          stateDir: stateDir(),
          clock: this.deps.clock,
          maxSize: () => this.deps.config.provenance?.maxSize ?? Number.POSITIVE_INFINITY,
          onProblem: (reason) => this.#setProblem(reason),
        }),
    );
    return this.#attestor;
  }

  #setProblem(reason: string | undefined): void {
    this.deps.setProblem("provenance", reason && `cannot keep provenance: ${reason}`);
  }
}
