import { setMaxListeners } from "node:events";
import { encodeRealisation, realisationKey, type StorePath, storeDirOf } from "../../nix/index.ts";
import { CacheClient } from "./cache-client.ts";
import type { CacheSettings } from "./cache-settings.ts";
import { ClosureUploader } from "./closure-uploader.ts";
import type { Codec } from "./codec.ts";
import { ObjectSender } from "./object-sender.ts";
import type { Spool } from "./spool.ts";
import type { UploadDeps } from "./upload-deps.ts";
import type { UploadJob } from "./upload-job.ts";
import type { UploadTotals } from "./upload-report.ts";
import { UpstreamCaches } from "./upstream-caches.ts";

const UPSTREAM_STALL_MS = 10_000;

/** Does jobs for one cache under one version of its settings. A reload may replace it. */
export class CacheTarget {
  readonly client: CacheClient;
  readonly #upstream: UpstreamCaches;
  readonly #sender: ObjectSender;
  readonly #closures: ClosureUploader;
  readonly #controller = new AbortController();

  constructor(
    readonly settings: CacheSettings,
    readonly deps: UploadDeps,
    { codec, spool, totals }: { codec: Codec; spool: Spool; totals: UploadTotals },
  ) {
    const { clock } = deps;
    const { name: cache, url, tokenFile } = settings;
    const { signal } = this.#controller;
    setMaxListeners(0, signal);
    this.client = new CacheClient(() => deps.openCache(url, { tokenFile }), clock, signal);
    this.#sender = new ObjectSender(this.client, codec, spool, settings.parallel);
    this.#upstream = new UpstreamCaches(settings.upstream, {
      clock,
      open: (upstream) => deps.openCache(upstream, { stallMs: UPSTREAM_STALL_MS }),
      onFailure: (upstream, { message: reason }) =>
        deps.log("warn", "cannot ask an upstream cache", { cache, upstream, reason }),
    });
    this.#closures = new ClosureUploader({
      clock,
      settings,
      totals,
      cache: this.client,
      sender: this.#sender,
      upstream: this.#upstream,
      attestationsOf: (path, narHash) => deps.attestationsOf(path, narHash),
    });
  }

  /** Returns those of the job's paths that its store no longer has. */
  async send({ paths, drvPath, store, realisations = [] }: UploadJob): Promise<StorePath[]> {
    await this.client.ready(storeDirOf(paths[0] as StorePath));
    const source = this.deps.sourceAt(store);
    const infos = await source.infos(paths, this.client.signal);
    // `nix log` finds the log of a path by its deriver.
    const roots = infos.map((info) => ({ ...info, deriver: info.deriver ?? drvPath }));
    await this.#closures.upload(source, roots);
    const found = new Set(infos.map(({ path }) => path));
    for (const { id, path } of realisations)
      if (found.has(path)) await this.#sendRealisation(id, path);
    if (drvPath && roots.length > 0) await this.#sender.sendLog(drvPath, this.deps.readLog);
    return paths.filter((path) => !found.has(path));
  }

  /** It goes after its path, so that a reader who finds it can fetch that. The first one stays. */
  async #sendRealisation(id: string, path: StorePath): Promise<void> {
    const key = realisationKey(id);
    const json = encodeRealisation(id, {
      path,
      signatures: [this.settings.key.signRealisation(id, path)],
    });
    if (!(await this.client.has(key)))
      await this.client.put(key, Buffer.from(json), "application/json");
  }

  close(): void {
    this.#controller.abort(new Error("the upload was interrupted"));
    this.client.close();
    this.#upstream.close();
  }
}
