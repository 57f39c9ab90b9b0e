import { existsSync } from "node:fs";
import { join } from "node:path";
import { LRUCache } from "lru-cache";
import type { HookPublishing } from "../build-hook/index.ts";
import { type Config, readCacheKeys, readUrlOf } from "../config/index.ts";
import type { GatewayStore, GivenOutputs } from "../gateway/index.ts";
import { baseNameOf, type NixConfig, type SecretKey, type StorePath } from "../nix/index.ts";
import {
  type AttestationSource,
  type CacheReport,
  type CacheUploader,
  loadUploads,
  type SourceAddress,
  type UploadDeps,
  type UploadSource,
} from "../publish/index.ts";
import { stateDir } from "../relay/index.ts";
import type { OutputsHold, SavedOutputs, Scheduler } from "../scheduler/index.ts";
import { withoutPasswords } from "../scheduler/index.ts";
import type { LogStore } from "../state/index.ts";
import { LocalStore, type LocalStoreAddress } from "../stores/index.ts";
import { type Clock, waitAtMost } from "../time/index.ts";
import type { HostNixSettings } from "./host-nix-settings.ts";
import { ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
import type { Commit, Service } from "./service.ts";

/** How many of a cache's waiting uploads `drover uploads` names. */
const LISTED = 200;
const MAX_SCAN_MS = 2000;
const MAX_OPEN_STORES = 64;
const POLL_MS = 50;
const CONNECT_TIMEOUT_SECONDS = 5;
/** How long a scheduler that a hook started stays after its last build for a cache that fails. */
const STAY_FOR_RETRIES_MS = 3_600_000;

/** Each property is read when it is used, since some change and some are made later. */
interface UploadComponents {
  readonly config: Config;
  readonly clock: Clock;
  readonly scheduler: Scheduler;
  readonly logs: LogStore;
  readonly nixSettings: HostNixSettings;
  readonly provenance: AttestationSource;
  readonly gateway: { store(): Promise<GatewayStore> };
}

export interface AddRequest {
  readonly paths: readonly StorePath[];
  /** By default, the gateway's. */
  readonly store?: SourceAddress | undefined;
  /** By default, those that take the builds of the client "local". */
  readonly caches?: readonly string[] | undefined;
}

/** Joins the uploader to the scheduler. Nothing is loaded unless a cache is configured. */
export class UploadService implements HookPublishing, Service {
  /** A command that uploads by itself reports in its own way. */
  log: UploadDeps["log"] = log;
  #uploader: CacheUploader | undefined;
  #opening: Promise<CacheUploader> | undefined;
  /** A store that is forgotten closes its idle sessions by itself. */
  readonly #sources = new LRUCache<string, UploadSource>({ max: MAX_OPEN_STORES });
  /** Those that the gateway's store substitutes from. */
  #readable: readonly { url: string; keys: readonly SecretKey[] }[] = [];
  #preparedForGateway: Promise<void> | undefined;
  #sourceAddressOf: ((store: LocalStoreAddress) => SourceAddress) | undefined;
  readonly #onOutputs = (saved: SavedOutputs, hold: OutputsHold): void =>
    this.#uploader?.addBuild(saved, hold);

  constructor(readonly components: UploadComponents) {}

  get readableCaches(): readonly { url: string; keys: readonly SecretKey[] }[] {
    return this.#readable;
  }

  async prepare(config: Config): Promise<Commit> {
    const caches = Object.entries(config.caches).map(([name, cache]) => ({
      ...cache,
      name,
      keys: readCacheKeys(name, cache),
    }));
    const uploader = caches.length > 0 || this.#opening ? await this.#opened() : undefined;
    const apply = uploader?.prepare(caches);
    return () => {
      apply?.();
      this.#readable = caches.flatMap((cache) => {
        const url = readUrlOf(cache);
        return url ? { url, keys: cache.keys } : [];
      });
      if (uploader) this.#use(uploader);
    };
  }

  /** An earlier scheduler may have left builds for the post-build hook. */
  async start(): Promise<void> {
    // Nix's settings have just been read again.
    this.#preparedForGateway = undefined;
    if (!existsSync(join(stateDir(), "uploads-v1/nix.post-build-hook"))) return;
    await this.components.nixSettings.load();
    await this.prepareForGateway();
  }

  /**
   * Takes up this host's post-build hook, and sets up empty caches that the gateway will read. Only
   * the first call after a reload takes any time.
   */
  prepareForGateway(): Promise<void> {
    const { clock, nixSettings } = this.components;
    const prepare = async (): Promise<void> => {
      const hook = nixSettings.values.get("post-build-hook") || undefined;
      if (hook) this.#use(await this.#opened());
      this.#uploader?.setPostBuildHook(hook);
      if (this.#uploader && this.#readable.length > 0)
        await waitAtMost(clock, MAX_SCAN_MS, this.#uploader.initialiseCaches());
    };
    this.#preparedForGateway ??= prepare();
    return this.#preparedForGateway;
  }

  async addGiven(given: GivenOutputs, store: LocalStore): Promise<void> {
    const address = this.#sourceAddressOf?.(store);
    if (address) await this.#uploader?.addGiven({ ...given, store: address }, store.sessions);
  }

  /** Queues a pin, or without paths its end, for the caches that take the client's builds. */
  async addPin(
    pin: string,
    paths: readonly StorePath[],
    store: LocalStore,
    client: string,
  ): Promise<string[]> {
    const caches = this.#uploader?.cachesOf(client) ?? [];
    const address = this.#sourceAddressOf?.(store);
    if (address) await this.#uploader?.addPaths(paths, address, caches, { pin, client });
    return caches;
  }

  /** Whether a scheduler that has had no build for `idleMs` should stay for its uploads. */
  wantsToStay(idleMs: number): boolean {
    const uploader = this.#uploader;
    return !!uploader && (uploader.busy || (uploader.pending && idleMs < STAY_FOR_RETRIES_MS));
  }

  get coversHooks(): boolean {
    return Boolean(this.#uploader?.cachesOf("local").length);
  }

  /** For the status, and for those who build. Given a client, only its uploads count. */
  problems(client?: string): string[] {
    return this.summaries(client).flatMap(({ name, waiting, problem }) =>
      problem ? `${waiting} upload(s) wait for the cache "${name}": ${problem}` : [],
    );
  }

  summaries(client?: string): CacheReport[] {
    return this.#uploader?.reports(0, client) ?? [];
  }

  /** With `retry`, uploads that have failed are tried again now. */
  async reports(retry: boolean, client?: string): Promise<CacheReport[]> {
    const { config, clock } = this.components;
    const { abandonedReports, storedReport } = await loadUploads();
    const uploader = this.#uploader;
    if (uploader) await waitAtMost(clock, MAX_SCAN_MS, uploader.maintain());
    if (retry) uploader?.retryNow();
    if (client) return uploader?.reports(LISTED, client) ?? [];
    const stored = Object.entries(uploader ? {} : config.caches).map(([name, { url }]) =>
      storedReport(stateDir(), { name, url: withoutPasswords(url) }, clock.now(), LISTED),
    );
    const current = uploader?.reports(LISTED) ?? (await Promise.all(stored));
    const names = current.map(({ name }) => name);
    return [...current, ...(await abandonedReports(stateDir(), names, clock.now(), LISTED))];
  }

  /** Returns the names of the caches that the paths are queued for. */
  async add({ paths, store, caches }: AddRequest, client = "local"): Promise<readonly string[]> {
    const configured = Object.keys(this.components.config.caches);
    if (!this.#uploader || configured.length === 0)
      throw new Error("no cache is configured. Add a [caches.NAME] table");
    const known = client === "local" ? configured : this.#uploader.cachesOf(client);
    if (known.length === 0) throw new Error("every cache is limited to other clients");
    const names = caches ?? this.#uploader.cachesOf(client);
    const choices = `Give --cache with one of ${known.join(", ")}`;
    const unknown = names.find((name) => !known.includes(name));
    if (unknown !== undefined) throw new Error(`there is no cache "${unknown}". ${choices}`);
    if (names.length === 0) throw new Error(`every cache is limited to other clients. ${choices}`);
    const { sourceAddressOf } = await loadUploads();
    const source = store ?? sourceAddressOf((await this.components.gateway.store()).paths);
    await this.#uploader.addPaths(paths, source, names, { client });
    return names;
  }

  /** The settings that the gateway's store needs in order to read them. */
  substituterSettings(): NixConfig {
    const readable = this.#readable;
    if (readable.length === 0) return {};
    const ownTimeout = Number(this.components.nixSettings.values.get("connect-timeout"));
    return {
      // A cache that is away should be noticed soon, and must not hide the other substituters.
      "connect-timeout": String(ownTimeout || CONNECT_TIMEOUT_SECONDS),
      fallback: "true",
      "extra-trusted-public-keys": readable
        .flatMap(({ keys }) => keys.map(({ publicKey }) => publicKey))
        .join(" "),
      // The planner asks for each path just before it is built, and Nix would remember the miss.
      "narinfo-cache-negative-ttl": "0",
    };
  }

  /** A successor takes over the queue. */
  stop(): void {
    if (this.#uploader) this.#uploader.adopts = false;
  }

  /** Gives uploads that are getting on some time, and logs what is left. */
  async close(graceMs: number): Promise<CacheReport[]> {
    const { clock } = this.components;
    const deadline = clock.now() + graceMs;
    while (this.#uploader?.busy && clock.now() < deadline) await clock.sleep(POLL_MS);
    const left = this.summaries().filter(({ waiting }) => waiting > 0);
    const message = "leaving with uploads undone. `drover uploads --wait` sends them";
    for (const { name: cache, waiting, problem: reason } of left)
      this.log("warn", message, { cache, waiting, reason });
    await this.#uploader?.close();
    for (const source of this.#sources.values()) source.close();
    return left;
  }

  #opened(): Promise<CacheUploader> {
    this.#opening ??= this.#open();
    return this.#opening;
  }

  async #open(): Promise<CacheUploader> {
    const { components } = this;
    const { clock } = components;
    const { CacheUploader, StoreReader, openObjectStore, sourceAddressOf } = await loadUploads();
    this.#sourceAddressOf = sourceAddressOf;
    const sources = this.#sources;
    const sourceAt = (address: SourceAddress): UploadSource => {
      const key = JSON.stringify(address);
      const source = sources.get(key) ?? new StoreReader(clientStoreAt(address, clock));
      sources.set(key, source);
      return source;
    };
    return CacheUploader.open({
      clock,
      stateDir: stateDir(),
      sourceAt,
      async openCache(url, options) {
        const { nixSettings } = components;
        if (!url.startsWith("file:")) await nixSettings.load();
        return openObjectStore(url, { ...options, nixSettings: nixSettings.values });
      },
      readLog: (drvPath) => components.logs.read(baseNameOf(drvPath)),
      attestationsOf: (path, narHash) => components.provenance.attestationsOf(path, narHash),
      log: (...entry) => this.log(...entry),
    });
  }

  #use(uploader: CacheUploader): void {
    this.#uploader = uploader;
    this.components.scheduler.events.off("outputs", this.#onOutputs).on("outputs", this.#onOutputs);
  }
}

function clientStoreAt({ uri, daemon, env }: SourceAddress, clock: Clock): LocalStore {
  // The client's Nix may have been upgraded and collected since.
  const program = existsSync(daemon) ? daemon : ownNix().daemon;
  const settings = { "build-users-group": "" };
  return new LocalStore({ uri, nix: { daemon: program, env, settings } }, clock);
}
