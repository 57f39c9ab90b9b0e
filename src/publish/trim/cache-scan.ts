import type { ListedObject, ObjectStore } from "../cache/object-store.ts";
import { parseRecord } from "../cache/records.ts";

const AT_ONCE = 32;

export type TrimPhase = "reading" | "deleting paths" | "deleting files";

export interface TrimProgress {
  readonly phase: TrimPhase;
  /** How many requests this phase has made. */
  readonly done: number;
}

/** Reads and deletes many objects of one cache, a few at a time. The first failure ends it all. */
export class CacheScan {
  #progress: TrimProgress = { phase: "reading", done: 0 };

  constructor(
    readonly store: ObjectStore,
    readonly signal: AbortSignal,
    readonly onProgress: (progress: TrimProgress) => void,
  ) {}

  enter(phase: TrimPhase): void {
    this.#progress = { phase, done: 0 };
  }

  async list(folder: string, name: RegExp): Promise<ListedObject[]> {
    const found: ListedObject[] = [];
    for await (const object of this.store.list(folder, this.signal))
      if (name.test(object.key.slice(folder.length))) found.push(object);
    return found;
  }

  /** Lists what is in each of the folders. */
  async listAll(folders: readonly ListedObject[], name: RegExp): Promise<ListedObject[]> {
    const found: ListedObject[] = [];
    await this.each(folders, async ({ key }) => void found.push(...(await this.list(key, name))));
    return found;
  }

  async record({ key }: ListedObject): Promise<string[]> {
    return parseRecord(key, await this.store.get(key, this.signal));
  }

  /** Nothing is under way any more when it settles. */
  async each<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
    let next = 0;
    const lane = async (): Promise<void> => {
      while (next < items.length) {
        await work(items[next++] as T).catch((error) => {
          next = items.length;
          throw error;
        });
        this.#progress = { ...this.#progress, done: this.#progress.done + 1 };
        this.onProgress(this.#progress);
      }
    };
    for (const result of await Promise.allSettled(Array.from({ length: AT_ONCE }, lane)))
      if (result.status === "rejected") throw result.reason;
  }
}
