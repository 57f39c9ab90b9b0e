import {
  encodeRealisation,
  parseRealisation,
  type Realisation,
  splitRealisationId,
} from "./realisation.ts";
import type { WireReader } from "./wire/read.ts";
import { list, message, str, strings, u64 } from "./wire/write.ts";

/** Nix's build statuses; the index is the number on the wire. */
const BUILD_STATUSES = [
  "Built",
  "Substituted",
  "AlreadyValid",
  "PermanentFailure",
  "InputRejected",
  "OutputRejected",
  "TransientFailure",
  "CachedFailure",
  "TimedOut",
  "MiscFailure",
  "DependencyFailed",
  "LogLimitExceeded",
  "NotDeterministic",
  "ResolvesToAlreadyValid",
  "NoSubstituters",
] as const;

export type BuildStatus = (typeof BUILD_STATUSES)[number];

/** As the builder reports them. Times are in seconds since 1970, and 0 if nothing was built. */
export interface BuildTimes {
  readonly startedAt: number;
  readonly stoppedAt: number;
  /** User and system time in microseconds, where the builder measures them. */
  readonly cpu?: readonly (number | undefined)[];
}

export interface BuildResult {
  readonly status: BuildStatus;
  readonly message: string;
  /** By output name. Old builders leave it empty. */
  readonly outputs: ReadonlyMap<string, Realisation>;
  readonly times?: BuildTimes | undefined;
}

export type BuildVerdict = Omit<BuildResult, "outputs">;

export const MAX_OUTPUTS = 1024;

export function succeeded({ status }: Pick<BuildResult, "status">): boolean {
  return ["Built", "Substituted", "AlreadyValid", "ResolvesToAlreadyValid"].includes(status);
}

/** Consumes all of a result that comes before its outputs. */
export async function readVerdict(reader: WireReader, withCpu = false): Promise<BuildVerdict> {
  const status = BUILD_STATUSES[await reader.u64()] ?? "MiscFailure";
  const text = await reader.text();
  await reader.exactly(2 * 8); // times built, non-determinism
  const number = async (): Promise<number> => Number(BigInt.asUintN(53, await reader.bigU64()));
  const optional = async (): Promise<number | undefined> =>
    (await reader.bool()) ? number() : undefined;
  const startedAt = await number();
  const stoppedAt = await number();
  const cpu = withCpu ? [await optional(), await optional()] : undefined;
  return { status, message: text, times: { startedAt, stoppedAt, cpu } };
}

/** Consumes a map from `sha256:<hex>!<output>` to a realisation in JSON. */
export async function readBuiltOutputs(
  reader: WireReader,
  storeDir: string,
): Promise<Map<string, Realisation>> {
  const readEntry = async (): Promise<[string, Realisation]> => {
    const [id, json] = [await reader.text(), await reader.text()];
    const { path, signatures } = parseRealisation(json, storeDir);
    return [id.slice(id.indexOf("!") + 1), { path, signatures }];
  };
  return new Map(await reader.list(readEntry, MAX_OUTPUTS));
}

/** The inverse of `readVerdict`. */
export function encodeVerdict(
  { status, message: text, times }: BuildVerdict,
  withCpu = false,
): Buffer {
  const { startedAt = 0, stoppedAt = 0, cpu = [] } = times ?? {};
  const numbers = [startedAt > 0, status === "NotDeterministic", startedAt, stoppedAt];
  const optional = (time: number | undefined): number[] => (time === undefined ? [0] : [1, time]);
  const cpuTimes = withCpu ? [cpu[0], cpu[1]].flatMap(optional) : [];
  return message(
    u64(BUILD_STATUSES.indexOf(status)),
    str(text),
    ...[...numbers, ...cpuTimes].map(u64),
  );
}

/** The inverse of `readBuiltOutputs`. With `byPath`, each is under its output's name alone. */
export function encodeBuiltOutputs(
  outputs: readonly (readonly [string, Realisation])[],
  byPath = false,
): Buffer {
  return list(outputs, ([id, built]) =>
    byPath
      ? message(str(splitRealisationId(id).output), str(built.path), strings(built.signatures))
      : message(str(id), str(encodeRealisation(id, built))),
  );
}
