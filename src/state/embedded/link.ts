import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Activity, Link, News, Trade } from "../backend.ts";
import type { FileDocuments } from "../documents.ts";

/** A note is renewed this often, and one much older was left by a process that was killed. */
const RENEW_MS = 1000;
const STALE_MS = 5000;

interface Note {
  readonly at: number;
  readonly activity: Activity;
}

/**
 * Whoever has the socket is the one scheduler, so every slot is its own. Its only peer is a predecessor that is still
 * finishing builds, and that leaves a note of them in the state directory.
 */
export class EmbeddedLink implements Link {
  readonly #name = `draining-${randomUUID()}`;
  readonly #uses = new Map<string, number>();
  #note: Note | undefined;
  #version = 0;

  constructor(readonly documents: FileDocuments) {}

  async trade(trades: readonly Trade[]): Promise<number[][]> {
    return trades.map(({ machine, keep, retake, take, maxJobs, maxBuilds }) => {
      const used = this.#uses.get(machine) ?? 0;
      const wanted = retake + Math.min(take, (maxBuilds ?? Number.POSITIVE_INFINITY) - used);
      const got: number[] = [];
      for (let slot = 0; slot < maxJobs && got.length < wanted; slot++)
        if (!keep.includes(slot)) got.push(slot);
      if (maxBuilds !== undefined) this.#uses.set(machine, used + Math.max(0, got.length - retake));
      return got;
    });
  }

  /** Never fails: without notes, the worst is a builder that is overbooked for a while. */
  async sync(changed: Activity | undefined): Promise<News> {
    const activity = changed ?? this.#note?.activity;
    if (activity?.stopping && (changed || Date.now() - (this.#note?.at ?? 0) > RENEW_MS)) {
      // It hears of no later supply, so none of its successor's machines is safe from it.
      this.#note = { at: Date.now(), activity: { ...activity, supplyVersion: -1 } };
      await this.documents.write(this.#name, this.#note).catch(() => {});
    }
    const peers: Record<string, Activity> = {};
    for (const file of await readdir(this.documents.directory).catch(() => [])) {
      const name = /^(draining-.*)\.json$/.exec(file)?.[1];
      if (!name || name === this.#name) continue;
      const note = (await this.documents.read(name).catch(() => undefined)) as Note | undefined;
      if (note && Date.now() - note.at < STALE_MS) peers[name] = note.activity;
      else await rm(join(this.documents.directory, file), { force: true }).catch(() => {});
    }
    return { peers, uses: Object.fromEntries(this.#uses) };
  }

  async lead(wanted: boolean): Promise<boolean> {
    return wanted;
  }

  async publish({ machines }: Parameters<Link["publish"]>[0]): Promise<number> {
    for (const uri of this.#uses.keys())
      if (!machines.some(({ machine }) => machine.uri === uri)) this.#uses.delete(uri);
    return ++this.#version;
  }

  close(): void {
    if (this.#note) rmSync(join(this.documents.directory, `${this.#name}.json`), { force: true });
  }
}
