import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { readdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import type { StorePath } from "../../nix/index.ts";
import {
  DirectoryLimit,
  makeDirectoryDurably,
  unlessAbsent,
  writeAtomically,
} from "../../state/index.ts";
import { BackgroundWriter, type Clock } from "../../time/index.ts";
import { fileNameOf, pathHashOf } from "./location.ts";

/** The name carries the version of the format. */
const DIRECTORY = "provenance-v1";
/** This much waits in memory for a disk that is full. Past it, the oldest envelopes are lost. */
const MAX_UNWRITTEN_BYTES = 64 * 1024 * 1024;

/** Waiting for the disk is left until then, when a chain of quick builds may be over. */
const DURABLE_AFTER_MS = 5000;

export interface EnvelopeStoreOptions {
  readonly stateDir: string;
  readonly clock: Clock;
  maxSize(): number;
  /** Called with the reason when the disk fails, and with nothing when it works again. */
  onProblem(reason: string | undefined): void;
}

/**
 * Owns the envelopes in the state directory, one file for each path and NAR hash. Each is written
 * at once, and again durably in the background. Until then it answers from memory.
 */
export class EnvelopeStore {
  readonly #options: EnvelopeStoreOptions;
  readonly #directory: string;
  readonly #limit: DirectoryLimit;
  /** By file name, the oldest first. */
  readonly #unwritten = new Map<string, Buffer>();
  #unwrittenBytes = 0;
  readonly #writer: BackgroundWriter;

  constructor(options: EnvelopeStoreOptions) {
    this.#options = options;
    this.#directory = join(options.stateDir, DIRECTORY);
    this.#limit = new DirectoryLimit(this.#directory, options.maxSize, options.onProblem);
    this.#writer = new BackgroundWriter(options.clock, () => this.#writeAll(), options.onProblem);
  }

  /** Replaces the envelope of an earlier build with the same result. */
  add(path: StorePath, narHash: string, envelope: Buffer): void {
    const name = fileNameOf(path, narHash);
    this.#forget(name);
    this.#unwritten.set(name, envelope);
    this.#unwrittenBytes += envelope.length;
    for (const oldest of this.#unwritten.keys()) {
      if (this.#unwrittenBytes <= MAX_UNWRITTEN_BYTES || oldest === name) break;
      this.#forget(oldest);
      this.#options.onProblem("statements are being lost, since too many wait for the disk");
    }
    try {
      mkdirSync(this.#directory, { recursive: true, mode: 0o700 });
      const unfinished = join(this.#directory, `.${process.pid}`);
      writeFileSync(unfinished, envelope, { mode: 0o600 });
      renameSync(unfinished, join(this.#directory, name));
    } catch {
      // The writer tries again, and reports why it cannot.
    }
    this.#writer.schedule(DURABLE_AFTER_MS);
  }

  async read(path: StorePath, narHash: string): Promise<Buffer | undefined> {
    const name = fileNameOf(path, narHash);
    return this.#unwritten.get(name) ?? unlessAbsent(readFile(join(this.#directory, name)));
  }

  /** The envelope of the path's latest build. It lists the directory, so it is for commands. */
  async readLatest(path: StorePath): Promise<Buffer | undefined> {
    const isOfPath = (name: string): boolean => name.startsWith(`${pathHashOf(path)}-`);
    const unwritten = [...this.#unwritten].findLast(([name]) => isOfPath(name));
    if (unwritten) return unwritten[1];
    const names = (await unlessAbsent(readdir(this.#directory))) ?? [];
    let latest: { file: string; time: number } | undefined;
    for (const file of names.filter(isOfPath).map((name) => join(this.#directory, name))) {
      const time = (await unlessAbsent(stat(file)))?.mtimeMs;
      if (time !== undefined && time >= (latest?.time ?? time)) latest = { file, time };
    }
    return latest && unlessAbsent(readFile(latest.file));
  }

  /** Resolves once all is on the disk, or has had one more try. */
  async flush(): Promise<void> {
    await this.#writer.flush();
    await this.#limit.trimmed();
  }

  /** It writes one file at a time, which leaves Node's other I/O threads to the builds. */
  async #writeAll(): Promise<void> {
    await makeDirectoryDurably(this.#directory);
    for (const [name, envelope] of this.#unwritten) {
      await writeAtomically(join(this.#directory, name), envelope.toString(), 0o600);
      if (this.#unwritten.get(name) === envelope) this.#forget(name);
      this.#limit.add(envelope.length);
    }
  }

  #forget(name: string): void {
    this.#unwrittenBytes -= this.#unwritten.get(name)?.length ?? 0;
    this.#unwritten.delete(name);
  }
}
