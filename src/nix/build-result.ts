import * as z from "zod";
import type { BasicDerivation } from "./derivation.ts";
import { realisationId } from "./derivation-hash.ts";
import { baseNameOf, parseStorePath, type StorePath } from "./store-path.ts";
import { WireError, type WireReader } from "./wire/read.ts";
import { list, message, str, u64 } from "./wire/write.ts";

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

/** Where one output of a derivation ended up. */
export interface Realisation {
  readonly path: StorePath;
  readonly signatures: readonly string[];
}

export interface BuildResult {
  readonly status: BuildStatus;
  readonly message: string;
  /** By output name. Old builders leave it empty. */
  readonly outputs: ReadonlyMap<string, Realisation>;
}

export const MAX_OUTPUTS = 1024;

const realisationJson = z.object({
  id: z.string().default(""),
  outPath: z.string(),
  signatures: z.array(z.string()).default([]),
});

export function succeeded({ status }: Pick<BuildResult, "status">): boolean {
  return ["Built", "Substituted", "AlreadyValid", "ResolvesToAlreadyValid"].includes(status);
}

/** Consumes the status and the message. */
export async function readVerdict(reader: WireReader): Promise<Omit<BuildResult, "outputs">> {
  return {
    status: BUILD_STATUSES[await reader.u64()] ?? "MiscFailure",
    message: await reader.text(),
  };
}

/** Consumes times built, non-determinism, start time and stop time. */
export async function skipBuildTimes(reader: WireReader): Promise<void> {
  await reader.exactly(4 * 8);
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

export function parseRealisation(json: string, storeDir: string): Realisation & { id: string } {
  try {
    const { id, outPath, signatures } = realisationJson.parse(JSON.parse(json));
    return { id, path: parseStorePath(`${storeDir}/${outPath}`), signatures };
  } catch {
    throw new WireError("malformed realisation");
  }
}

/** The status, the message, and times that are left at zero. */
export function encodeVerdict({ status, message: text }: Omit<BuildResult, "outputs">): Buffer {
  return message(u64(BUILD_STATUSES.indexOf(status)), str(text), Buffer.alloc(4 * 8));
}

/** Only floating outputs are listed. A client knows where the others are. */
export function encodeBuiltOutputs(derivation: BasicDerivation, { outputs }: BuildResult): Buffer {
  const floating = [...outputs].filter(([name]) =>
    derivation.outputs.some((output) => output.name === name && !output.path),
  );
  return encodeRealisations(
    floating.map(([name, built]) => [realisationId(derivation, name), built]),
  );
}

/** The built outputs of a build result, each under its id. */
export function encodeRealisations(entries: readonly (readonly [string, Realisation])[]): Buffer {
  return list(entries, ([id, built]) => message(str(id), str(encodeRealisation(id, built))));
}

export function encodeRealisation(id: string, { path, signatures }: Realisation): string {
  return JSON.stringify({ id, outPath: baseNameOf(path), signatures, dependentRealisations: {} });
}
