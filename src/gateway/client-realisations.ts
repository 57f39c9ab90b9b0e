import { DerivationHashes } from "../graph/index.ts";
import {
  type Realisation,
  realisationId,
  type StorePath,
  splitRealisationId,
} from "../nix/index.ts";
import type { GatewayStore } from "./store.ts";

const MAX_UNHASHED = 1000;

/**
 * Owns the list of recent targets that have no realisations yet. With `ca-derivations` on, Nix asks
 * for those of ordinary outputs too. Their ids take a walk of the whole .drv closure, so that is
 * put off until somebody asks.
 */
export class UnhashedTargets {
  readonly #drvPaths = new Set<StorePath>();
  #recording: Promise<void> = Promise.resolve();

  constructor(readonly store: GatewayStore) {}

  add(drvPath: StorePath): void {
    this.#drvPaths.delete(drvPath);
    const [oldest] = this.#drvPaths.add(drvPath);
    if (oldest && this.#drvPaths.size > MAX_UNHASHED) this.#drvPaths.delete(oldest);
  }

  record(): Promise<void> {
    this.#recording = this.#recording
      .then(async () => {
        const { store } = this;
        const hashes = new DerivationHashes(store);
        for (const drvPath of this.#drvPaths) {
          this.#drvPaths.delete(drvPath);
          // The .drv may have been collected.
          const hash = await hashes.of(drvPath).catch(() => undefined);
          for (const { name, path } of hash ? store.readDerivation(drvPath).outputs : [])
            if (path) store.realisations.set(`${hash}!${name}`, path);
        }
      })
      .catch(() => {});
    return this.#recording;
  }
}

interface AskingSession {
  readonly store: GatewayStore;
  readonly trusted: boolean;
  readonly client: { readonly name: string };
  readonly unhashed: UnhashedTargets;
  valid(paths: readonly StorePath[]): Promise<StorePath[]>;
}

/**
 * The realisations as one client sees them. A stock daemon takes anyone's word for one. Those of an
 * untrusted client are kept apart here: it gets them back, but no build uses them, and the gateway
 * does not sign them.
 */
export class ClientRealisations {
  constructor(readonly session: AskingSession) {}

  /** Only one whose path is valid is found. */
  async find(id: string): Promise<Realisation | undefined> {
    const { store, unhashed } = this.session;
    const { realisations } = store;
    const { drvPath, output } = splitRealisationId(id);
    if (!drvPath && !realisations.get(id)) await unhashed.record();
    const shared = realisations.entry(id) ?? (drvPath && this.#byHash(drvPath, output));
    for (const found of [shared && store.signed(id, shared), realisations.entry(this.#ownId(id))])
      if (found && (await this.session.valid([found.path])).length > 0) return found;
    return undefined;
  }

  async register(id: string, { path, signatures }: Realisation): Promise<void> {
    const { store, trusted } = this.session;
    if ((await this.session.valid([path])).length === 0)
      throw new Error(`path '${path}' is not valid`);
    store.realisations.set(trusted ? id : this.#ownId(id), path, signatures);
  }

  #ownId(id: string): string {
    return `client ${this.session.client.name} ${id}`;
  }

  /** For what was recorded before Nix asked by path. The signatures are those of the other id. */
  #byHash(drvPath: StorePath, output: string): Realisation | undefined {
    const { store } = this.session;
    try {
      const derivation = store.readDerivation(drvPath);
      const path = store.realisations.get(realisationId(derivation, output));
      return path && derivation.inputDerivations.size === 0 ? { path, signatures: [] } : undefined;
    } catch {
      return undefined;
    }
  }
}
