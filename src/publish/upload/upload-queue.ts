import { randomBytes } from "node:crypto";
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { open, readdir, readFile, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { unlessAbsent } from "../../state/index.ts";
import { formatJob, parseJob, type UploadJob } from "./upload-job.ts";

/** The name carries the version of the layout. Each job has that of its own format. */
const DIRECTORY = "uploads-v1";
/** A file without its job is in the making for a moment, and after this long it is left over. */
const LEFT_OVER_MS = 60_000;

export function uploadsDirectory(stateDir: string): string {
  return resolve(stateDir, DIRECTORY);
}

/** The caches that have a queue, whether or not they are configured. */
export async function queuedCaches(stateDir: string): Promise<string[]> {
  return (await namesIn(uploadsDirectory(stateDir))).filter((name) => !name.startsWith("."));
}

export function newJobId(job: UploadJob): string {
  return `${Math.floor(job.queuedAt)}-${randomBytes(6).toString("hex")}`;
}

export function queueTimeOf(id: string): number {
  return Number.parseInt(id, 10) || 0;
}

/**
 * Owns the directory of one cache's jobs. A job is `ID.json`, with a link `ID.N.root` to each of
 * its paths. No file is ever changed, and doing a job twice is harmless, so processes can share the
 * directory without locks.
 */
export class UploadQueue {
  readonly directory: string;

  constructor(stateDir: string, cache: string) {
    this.directory = join(uploadsDirectory(stateDir), cache);
  }

  /** Once this returns, the job survives the end of the process. It does not wait for the disk. */
  write(id: string, job: UploadJob): void {
    const links = this.linksOf(id, job);
    const unfinished = join(this.directory, `${id}.unfinished`);
    try {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      for (const [index, path] of job.paths.entries()) symlinkSync(path, links[index] as string);
      writeFileSync(unfinished, formatJob(job), { mode: 0o600 });
      renameSync(unfinished, this.fileOf(id));
    } catch (error) {
      for (const file of [unfinished, ...links]) removeIfPossible(file);
      throw error;
    }
  }

  /** Makes jobs survive a power cut too. */
  async sync(ids: readonly string[]): Promise<void> {
    if (ids.length === 0) return;
    for (const path of [...ids.map((id) => this.fileOf(id)), this.directory]) {
      const file = await open(path, "r").catch(() => undefined);
      await file?.sync().catch(() => {});
      await file?.close();
    }
  }

  /** Oldest first. */
  async ids(): Promise<string[]> {
    const names = await namesIn(this.directory);
    return names.flatMap((name) => /^(.*)\.json$/.exec(name)?.[1] ?? []).sort();
  }

  async read(id: string): Promise<UploadJob | "gone" | "unreadable"> {
    try {
      return parseJob(await readFile(this.fileOf(id), "utf8")) ?? "unreadable";
    } catch (error) {
      return (error as NodeJS.ErrnoException).code === "ENOENT" ? "gone" : "unreadable";
    }
  }

  /** The job goes before its roots, so that no job is ever without them. */
  async remove(id: string, job: UploadJob): Promise<void> {
    await rm(this.fileOf(id), { force: true });
    await Promise.all(this.linksOf(id, job).map((link) => rm(link, { force: true })));
  }

  /** Removes the links and unfinished files that belong to no job. */
  async sweep(now: number): Promise<void> {
    const names = new Set(await namesIn(this.directory));
    for (const name of names) {
      const id = /^([^.]+)\.(\d+\.root|unfinished)$/.exec(name)?.[1];
      if (!id || names.has(`${id}.json`) || now - queueTimeOf(id) < LEFT_OVER_MS) continue;
      if ((await this.read(id)) === "gone") await rm(join(this.directory, name), { force: true });
    }
  }

  linksOf(id: string, { paths }: UploadJob): string[] {
    return paths.map((_, index) => join(this.directory, `${id}.${index}.root`));
  }

  fileOf(id: string): string {
    return join(this.directory, `${id}.json`);
  }
}

async function namesIn(directory: string): Promise<string[]> {
  return (await unlessAbsent(readdir(directory))) ?? [];
}

function removeIfPossible(file: string): void {
  try {
    rmSync(file, { force: true });
  } catch {}
}
