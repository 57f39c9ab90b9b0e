import { once } from "node:events";
import { createRequire } from "node:module";
import { extname } from "node:path";
import { Worker } from "node:worker_threads";
import pLimit from "p-limit";
import { type Row, SqlHistory } from "../history-sql.ts";
import type { Task, TaskResult } from "./sqlite-worker.ts";

/**
 * Owns the worker thread that runs SQLite, whose calls block on the disk. The file is open only
 * during a task.
 */
export class SqliteHistory extends SqlHistory {
  #worker: Worker | undefined;
  readonly #oneAtATime = pLimit(1);

  constructor(path: string) {
    super("instr", (statements, writes) =>
      this.#oneAtATime(() => this.#perform({ path, statements, writes })),
    );
  }

  async #perform(task: Task): Promise<Row[]> {
    this.#worker ??= startWorker().on("error", () => {
      this.#worker = undefined;
    });
    const worker = this.#worker;
    worker.ref();
    worker.postMessage(task);
    const [answer] = (await once(worker, "message")) as [TaskResult];
    worker.unref();
    if ("error" in answer) throw new Error(answer.error);
    return answer.rows;
  }
}

/** Where the sources are run uncompiled, a thread does not inherit the loader. */
function startWorker(): Worker {
  const url = new URL(`./sqlite-worker${extname(import.meta.url)}`, import.meta.url);
  if (url.href.endsWith(".js")) return new Worker(url);
  const loader = createRequire(url)
    .resolve("tsx/esm/api")
    .replace(/\.cjs$/, ".mjs");
  const [api, module] = [loader, url.href].map((text) => JSON.stringify(text));
  return new Worker(
    `import(${api}).then(({ register }) => (register({ tsconfig: false }), import(${module})))`,
    {
      eval: true,
      execArgv: [],
    },
  );
}
