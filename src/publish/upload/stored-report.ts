import { POST_BUILD_HOOK } from "./post-build-hook-target.ts";
import { queuedCaches, queueTimeOf, UploadQueue } from "./upload-queue.ts";
import { type CacheReport, cacheReport, noTotals, type WaitingUpload } from "./upload-report.ts";

export function unreadableUpload(queue: UploadQueue, id: string): WaitingUpload {
  const reason = `${queue.fileOf(id)} is damaged, or from a newer Drover. Remove it to give it up`;
  return { paths: [], queuedAt: queueTimeOf(id), state: "stuck", reason };
}

/** What the state directory holds for a cache that this process is not uploading to. */
export async function storedReport(
  stateDir: string,
  { name, url }: Pick<CacheReport, "name" | "url">,
  now: number,
  listed: number,
): Promise<CacheReport> {
  const queue = new UploadQueue(stateDir, name);
  const state = url ? "queued" : "stuck";
  const gone =
    name === POST_BUILD_HOOK
      ? "no running scheduler has a post-build-hook"
      : `there is no [caches.${name}] any more`;
  const reason = url
    ? "no scheduler is running. `drover uploads --wait` sends it"
    : `${gone}. Put it back, or remove ${queue.directory}`;
  const waiting: WaitingUpload[] = [];
  for (const id of await queue.ids()) {
    const job = await queue.read(id);
    if (job === "gone") continue;
    if (job === "unreadable") waiting.push(unreadableUpload(queue, id));
    else {
      const { paths, drvPath, queuedAt } = job;
      waiting.push({ paths, drvPath, queuedAt, state, reason });
    }
  }
  return cacheReport({ name, url, problem: undefined, totals: noTotals() }, waiting, now, listed);
}

/** Queues of caches that are not configured. They still hold their paths. */
export async function abandonedReports(
  stateDir: string,
  configured: readonly string[],
  now: number,
  listed: number,
): Promise<CacheReport[]> {
  const names = (await queuedCaches(stateDir)).filter((name) => !configured.includes(name));
  const reports = await Promise.all(
    names.map((name) => storedReport(stateDir, { name, url: undefined }, now, listed)),
  );
  return reports.filter(({ waiting }) => waiting > 0);
}
