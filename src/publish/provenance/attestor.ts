import { randomUUID } from "node:crypto";
import type { SecretKey, StorePath } from "../../nix/index.ts";
import type { SavedOutputs } from "../../scheduler/index.ts";
import type { Attestation, AttestationSource } from "./attestation.ts";
import { signEnvelope } from "./envelope.ts";
import { EnvelopeStore, type EnvelopeStoreOptions } from "./envelope-store.ts";
import { cacheKeyOf } from "./location.ts";
import { statementOf } from "./statement.ts";

/** In whose name statements are made. */
export interface Signer {
  readonly key: SecretKey;
  readonly builderId: string;
  /** Drover's own. */
  readonly version: string;
}

/** Signs one envelope for all of a build's outputs, unless the builder had them already. */
export function attest(saved: SavedOutputs, { key, ...builder }: Signer): Attestation[] {
  if (saved.status !== "Built") return [];
  const statement = statementOf(saved, { ...builder, invocationId: randomUUID() });
  const body = signEnvelope(Buffer.from(JSON.stringify(statement)), key);
  return saved.infos.map(({ path, narHash }) => attestationOf(path, narHash, body));
}

/** Owns the provenance of finished builds, from signing it to answering for it. */
export class Attestor implements AttestationSource {
  readonly #store: EnvelopeStore;

  constructor(options: EnvelopeStoreOptions) {
    this.#store = new EnvelopeStore(options);
  }

  /** Once this returns, the statement survives a kill. */
  record(saved: SavedOutputs, signer: Signer): void {
    for (const { path, narHash, body } of attest(saved, signer))
      this.#store.add(path, narHash, body);
  }

  async attestationsOf(path: StorePath, narHash: string): Promise<Attestation[]> {
    const body = await this.#store.read(path, narHash);
    return body ? [attestationOf(path, narHash, body)] : [];
  }

  /** The envelope of the path's latest build. */
  async latestEnvelope(path: StorePath): Promise<Buffer | undefined> {
    return this.#store.readLatest(path);
  }

  async flush(): Promise<void> {
    await this.#store.flush();
  }
}

function attestationOf(path: StorePath, narHash: string, body: Buffer): Attestation {
  return { path, narHash, key: cacheKeyOf(path, narHash), body };
}
