import { setMaxListeners } from "node:events";
import {
  encodeRealisation,
  realisationKey,
  type StorePath,
  storeDirFromEnv,
  storeDirOf,
} from "../../nix/index.ts";
import { withoutPasswords } from "../../scheduler/index.ts";
import { cacheParameters } from "../cache/cache-url.ts";
import { CacheRefusal, type ObjectStore } from "../cache/object-store.ts";
import { formatRecord, PINS, RECORD_TYPE } from "../cache/records.ts";
import { CacheClient, type CacheUnavailable } from "./cache-client.ts";
import type { CacheSettings } from "./cache-settings.ts";
import { ClosureUploader } from "./closure-uploader.ts";
import type { Codec } from "./codec.ts";
import { NeededMarks } from "./needed-marks.ts";
import { ObjectSender } from "./object-sender.ts";
import type { Spool } from "./spool.ts";
import type { UploadDeps } from "./upload-deps.ts";
import type { UploadJob } from "./upload-job.ts";
import type { UploadTotals } from "./upload-report.ts";
import type { UploadTarget } from "./upload-target.ts";
import { UploadFailure } from "./upload-target.ts";
import { UpstreamCaches } from "./upstream-caches.ts";

const UPSTREAM_STALL_MS = 10_000;
const MAX_DENIALS = 4;

/** Does jobs for one cache under one version of its settings. A reload may replace it. */
export class CacheTarget implements UploadTarget {
  readonly client: CacheClient;
  readonly marks: NeededMarks;
  readonly #upstream: UpstreamCaches;
  readonly #sender: ObjectSender;
  readonly #closures: ClosureUploader;
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;
  readonly #denials = new Map<string, number>();
  /** By topic. */
  readonly #warnings = new Map<string, string>();

  constructor(
    readonly settings: CacheSettings,
    readonly deps: UploadDeps,
    { codec, spool, totals }: { codec: Codec; spool: Spool; totals: UploadTotals },
  ) {
    const { clock, stateDir } = deps;
    const { url, tokenFile } = settings;
    setMaxListeners(0, this.signal);
    for (const warning of cacheParameters(url).warnings) this.#warn(warning, warning);
    const open = (): Promise<ObjectStore> => deps.openCache(url, { tokenFile });
    this.client = new CacheClient(open, { url, stateDir }, clock, this.signal);
    this.marks = new NeededMarks(this.client, clock, (send) =>
      this.#optionally("marks for trimming", send),
    );
    this.#sender = new ObjectSender(this.client, codec, spool, settings.parallel);
    this.#upstream = new UpstreamCaches(settings.upstream, {
      clock,
      open: (upstream) => deps.openCache(upstream, { stallMs: UPSTREAM_STALL_MS }),
      onFailure: (upstream, { message }) =>
        this.#warn(
          upstream,
          `cannot ask the upstream ${upstream}, so its paths are uploaded: ${message}`,
        ),
    });
    this.#closures = new ClosureUploader({
      clock,
      settings,
      totals,
      cache: this.client,
      marks: this.marks,
      sender: this.#sender,
      upstream: this.#upstream,
      attestationsOf: (path, narHash) => deps.attestationsOf(path, narHash),
      optionally: (what, send) => this.#optionally(what, send),
    });
  }

  get outage(): CacheUnavailable | undefined {
    return this.client.outage;
  }

  get warnings(): string[] {
    return [...this.#warnings.values()];
  }

  async send({
    paths,
    drvPath,
    store,
    realisations = [],
    pin,
    queuedAt,
  }: UploadJob): Promise<StorePath[]> {
    await this.client.ready(paths[0] ? storeDirOf(paths[0]) : storeDirFromEnv());
    const source = this.deps.sourceAt(store);
    const infos = await source.infos(paths, this.signal);
    // `nix log` finds the log of a path by its deriver.
    const roots = infos.map((info) => ({ ...info, deriver: info.deriver ?? drvPath }));
    // A pin's record goes first, so that a trim keeps its paths from the moment that they arrive.
    if (pin) {
      const key = `${PINS}${pin}.${Math.floor(queuedAt)}`;
      await this.#optionally("pins", () => this.client.put(key, formatRecord(paths), RECORD_TYPE));
    }
    await this.#closures.upload(source, roots);
    const found = new Set(infos.map(({ path }) => path));
    for (const { id, path } of realisations)
      if (found.has(path))
        await this.#optionally("realisations", () => this.#sendRealisation(id, path));
    if (drvPath && roots.length > 0)
      await this.#optionally("logs", () => this.#sender.sendLog(drvPath, this.deps.readLog));
    return paths.filter((path) => !found.has(path));
  }

  retryNow(): void {
    this.client.endPause();
    this.#closures.retryNow();
  }

  close(): void {
    this.#controller.abort(new Error("the upload was interrupted"));
    this.client.close();
    this.#upstream.close();
  }

  /** It goes after its path, so that a reader who finds it can fetch that. The first one stays. */
  #sendRealisation(id: string, path: StorePath): Promise<unknown> {
    const signatures = this.settings.keys.map((key) => key.signRealisation(id, path));
    const json = Buffer.from(encodeRealisation(id, { path, signatures }));
    return this.#sender.sendUnlessPresent(realisationKey(id), json, "application/json");
  }

  /**
   * Some servers, such as ncps, take nothing but NARs and narinfos. A 401 or 403 may also be due to
   * a token that is being changed, so that must happen again and again, to a kind never accepted.
   */
  async #optionally(what: string, send: () => Promise<unknown>): Promise<void> {
    try {
      if ((await send()) === "created") this.#denials.set(what, Number.NEGATIVE_INFINITY);
    } catch (error) {
      if (!(error instanceof CacheRefusal && error.lasts)) throw error;
      const denials = (this.#denials.get(what) ?? 0) + 1;
      this.#denials.set(what, denials);
      const isDenial = error.status === 401 || error.status === 403;
      if (isDenial && denials < MAX_DENIALS) throw new UploadFailure(error.message, denials < 0);
      this.#warn(what, `the cache has refused ${what}, which are left out: ${error.message}`);
    }
  }

  #warn(topic: string, text: string): void {
    const warning = withoutPasswords(text);
    if (!this.#warnings.has(topic)) this.deps.log("warn", warning, { cache: this.settings.name });
    this.#warnings.set(topic, warning);
  }
}
