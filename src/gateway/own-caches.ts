import type { NixConfig, PathInfo, SecretKey, StorePath } from "../nix/index.ts";
import { type LocalNix, LocalStore, withSettings } from "../stores/index.ts";
import type { Clock } from "../time/index.ts";
import type { Substituters } from "./substituters.ts";

export interface OwnCachesOptions {
  readonly clock: Clock;
  /** How the gateway's store is opened. */
  readonly nix: LocalNix;
  /** Settings that may change while the store is open. */
  moreSettings(): NixConfig;
  secretKey(): SecretKey | undefined;
  /** The caches that the farm fills, and may read. */
  ownCaches(): readonly { readonly url: string; readonly keys: readonly SecretKey[] }[];
}

/**
 * Owns the sessions with the farm's own caches, from which clients are served what the gateway's
 * store has collected. Such a path is passed through, and not imported.
 */
export class OwnCaches {
  readonly #stores = new Map<string, LocalStore>();

  constructor(
    readonly options: OwnCachesOptions,
    readonly substituters: Substituters,
  ) {}

  /**
   * Only a path that the cache's own key has signed is found. It gets the gateway's signature too.
   */
  async find(
    path: StorePath,
    signal: AbortSignal,
  ): Promise<{ info: PathInfo; store: LocalStore } | undefined> {
    const { substituters, options } = this;
    if (path.endsWith(".drv")) return undefined;
    for (const { url, keys } of options.ownCaches()) {
      const store = this.#open(url);
      const ask = async (limited: AbortSignal): Promise<PathInfo[]> =>
        substituters.usable.includes(url)
          ? store.use(limited, (session) => session.pathInfos([path]))
          : [];
      const [info] = await substituters.run(signal, () => {}, ask).catch(() => []);
      if (!info || !keys.some((key) => info.signatures.includes(key.signPath(info)))) continue;
      const signatures = info.signatures.concat(options.secretKey()?.signPath(info) ?? []);
      return { store, info: { ...info, signatures } };
    }
    return undefined;
  }

  #open(uri: string): LocalStore {
    const { nix, clock, moreSettings } = this.options;
    // A trim may have deleted what Nix remembers.
    const settings = { ...moreSettings(), "narinfo-cache-positive-ttl": "0" };
    const store =
      this.#stores.get(uri) ?? new LocalStore({ uri, nix: withSettings(nix, settings) }, clock);
    this.#stores.set(uri, store);
    return store;
  }
}
