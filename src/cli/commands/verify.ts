import pLimit from "p-limit";
import { locateStore, realPath } from "../../build-hook/index.ts";
import { nixSettings, ownNix } from "../../daemon/index.ts";
import { type PathInfo, PublicKey, type StorePath } from "../../nix/index.ts";
import { loadProvenance, openObjectStore, type PathReport } from "../../publish/index.ts";
import { printable } from "../../scheduler/index.ts";
import { closureOf, LocalStore } from "../../stores/index.ts";
import { systemClock } from "../../time/index.ts";
import { printJson } from "../output.ts";
import { pathHasher } from "../path-hasher.ts";
import { storePathArgument } from "../store-path-argument.ts";

const AT_ONCE = 8;
/** A closure's verdict is the first of these that one of its paths has. */
const FAILURES = ["mismatch", "bad-signature", "missing"] as const;

interface Options {
  readonly key: readonly string[];
  readonly from: string;
  readonly builderId?: string;
  readonly tokenFile?: string;
  readonly recursive?: boolean;
  readonly json?: boolean;
}

export async function verify(argument: string, options: Options): Promise<number> {
  const path = storePathArgument(argument);
  const paths = await verifyPaths(path, options);
  const failure = FAILURES.find((kind) => paths.some(({ verdict }) => verdict === kind));
  if (options.json) printJson({ ok: !failure, verdict: failure ?? "verified", path, paths });
  else {
    for (const report of paths) console.log(describe(report));
    if (options.recursive) console.log(`\n${summarise(paths)}`);
  }
  return failure ? 1 : 0;
}

/** The report of `target` comes first. */
async function verifyPaths(target: StorePath, options: Options): Promise<PathReport[]> {
  const keys = parseKeys(options.key);
  const { verifyPath } = await loadProvenance();
  const settings = await nixSettings();
  const cache = await openObjectStore(options.from, {
    tokenFile: options.tokenFile,
    nixSettings: settings,
  });
  const controller = new AbortController();
  const { signal } = controller;
  const limit = pLimit(AT_ONCE);
  try {
    const setting = settings.get("store") ?? "auto";
    const layout = locateStore(setting, target, process.env, process.cwd());
    const store = new LocalStore({ uri: layout.uri, nix: ownNix() }, systemClock);
    const reading = options.recursive
      ? closureOf(store, [target], signal)
      : store.infos([target], signal);
    const infos = await reading.finally(() => store.close());
    const hasher = pathHasher((path) => realPath(layout, path));
    const deps = { hasher, cache, keys, builderId: options.builderId, signal };
    const rank = ({ path }: PathInfo): string => (path === target ? "" : path);
    return await limit.map(
      infos.toSorted((a, b) => (rank(a) < rank(b) ? -1 : 1)),
      (info) => verifyPath(info, info.path === target ? "target" : "dependency", deps),
    );
  } finally {
    limit.clearQueue();
    controller.abort();
    cache.close();
  }
}

/** One value may hold several keys, as `trusted-public-keys` does. */
function parseKeys(values: readonly string[]): PublicKey[] {
  try {
    return values.flatMap((value) => value.trim().split(/\s+/)).map((text) => new PublicKey(text));
  } catch (error) {
    throw new Error(`--key: ${(error as Error).message}`);
  }
}

function describe(report: PathReport): string {
  const detail = printable(detailOf(report)).replace(/\s+/g, " ");
  return `${report.verdict}: ${report.path}\n  ${detail}`;
}

function detailOf(report: PathReport): string {
  if (report.verdict === "source") return "no build made it, and it matches its content address";
  if (report.verdict !== "verified") return report.reason;
  const { builderId, machine, fresh, client, origin = "unknown" } = report.build;
  return (
    `built by ${builderId} on ${machine}${fresh ? " (fresh)" : ""} for ${client} (${origin}), ` +
    `signed by ${report.key}`
  );
}

function summarise(reports: readonly PathReport[]): string {
  const counts = new Map<string, number>();
  for (const { verdict } of reports) counts.set(verdict, (counts.get(verdict) ?? 0) + 1);
  return [...counts].map(([verdict, count]) => `${count} ${verdict}`).join(", ");
}
