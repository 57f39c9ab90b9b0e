import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Clock } from "../../time/index.ts";
import type {
  ClusterSession,
  LeaseUpdate,
  StoredActivity,
  StoredSupply,
  SyncResult,
} from "../backend.ts";
import type { FileDocuments } from "../documents.ts";

/** A draining file is rewritten this often. A stale one was left by a process that was killed. */
const RENEW_MS = 1000;
const STALE_MS = 5000;

interface DrainingFile {
  readonly at: number;
  readonly activity: StoredActivity;
}

/**
 * The session of a scheduler without a database. Only one process can listen on the socket, so
 * every slot is granted locally. The only possible peer is a predecessor that is finishing its
 * builds, which reports them in a `draining-*.json` file that its session owns.
 */
export class EmbeddedSession implements ClusterSession {
  readonly #name = `draining-${randomUUID()}`;
  readonly #uses = new Map<string, number>();
  #drainingFile: DrainingFile | undefined;
  #version = 0;

  constructor(
    readonly documents: FileDocuments,
    readonly clock: Clock,
  ) {}

  async updateLeases(updates: readonly LeaseUpdate[]): Promise<number[][]> {
    return updates.map(({ machine, keep, retake, take, maxJobs, maxBuilds }) => {
      const used = this.#uses.get(machine) ?? 0;
      const wanted = retake + Math.min(take, (maxBuilds ?? Number.POSITIVE_INFINITY) - used);
      const got: number[] = [];
      for (let slot = 0; slot < maxJobs && got.length < wanted; slot++)
        if (!keep.includes(slot)) got.push(slot);
      if (maxBuilds !== undefined) this.#uses.set(machine, used + Math.max(0, got.length - retake));
      return got;
    });
  }

  /** Never fails. If the files cannot be used, a builder is at worst overbooked for a while. */
  async sync(changed: StoredActivity | undefined): Promise<SyncResult> {
    const activity = changed ?? this.#drainingFile?.activity;
    if (
      activity?.stopping &&
      (changed || this.clock.now() - (this.#drainingFile?.at ?? 0) > RENEW_MS)
    ) {
      // A stopping scheduler never learns of a later supply. Version -1 tells its successor that it
      // may still use any machine.
      this.#drainingFile = { at: this.clock.now(), activity: { ...activity, supplyVersion: -1 } };
      await this.documents.write(this.#name, this.#drainingFile).catch(() => {});
    }
    const peers: Record<string, StoredActivity> = {};
    for (const entry of await readdir(this.documents.directory).catch(() => [])) {
      const name = /^(draining-.*)\.json$/.exec(entry)?.[1];
      if (!name || name === this.#name) continue;
      const drainingFile = (await this.documents.read(name).catch(() => undefined)) as
        | DrainingFile
        | undefined;
      if (drainingFile && this.clock.now() - drainingFile.at < STALE_MS)
        peers[name] = drainingFile.activity;
      else await rm(join(this.documents.directory, entry), { force: true }).catch(() => {});
    }
    return { peers, uses: Object.fromEntries(this.#uses) };
  }

  async lead(wanted: boolean): Promise<boolean> {
    return wanted;
  }

  async publish({ machines }: StoredSupply): Promise<number> {
    for (const uri of this.#uses.keys())
      if (!machines.some(({ machine }) => machine.uri === uri)) this.#uses.delete(uri);
    return ++this.#version;
  }

  close(): void {
    if (this.#drainingFile)
      rmSync(join(this.documents.directory, `${this.#name}.json`), { force: true });
  }
}
