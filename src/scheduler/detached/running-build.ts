import { createHash } from "node:crypto";
import * as z from "zod";
import type { Machine } from "../../machines/index.ts";
import { parseStorePath, type StorePath } from "../../nix/index.ts";
import type { Environment } from "../../ssh/index.ts";
import type { InstanceFacts } from "../queue/machine-entry.ts";
import { type AttemptRecord, PHASES, type Span } from "../task/build-record.ts";
import type { BuildSpec } from "../task/build-spec.ts";
import type { SessionAddress } from "./detached-pipes.ts";

/** A build in a detached session, as plain data from which another scheduler can take it up. */
export interface RunningBuild {
  readonly version: 1;
  /** As from `keyOf`. */
  readonly key: string;
  /** Without its inputs, arguments and environment. Its client sends those again. */
  readonly spec: BuildSpec;
  readonly machine: Machine;
  readonly pool?: string | undefined;
  readonly instance?: InstanceFacts | undefined;
  /** The variables that decide how ssh logs in. */
  readonly env: Environment;
  readonly session: SessionAddress;
  readonly openedAt: number;
  readonly storeProbePath: StorePath;
  readonly buildFrom: "request" | "drv-file";
  /** The last one is that of the build phase. */
  readonly spans: readonly Span[];
  readonly attempts: readonly AttemptRecord[];
  /** How long the log of the earlier attempts is. */
  readonly loggedBytes: number;
}

/** Keeps running builds where this host's next scheduler finds them. None of it may throw. */
export interface RunningBuildFiles {
  /** Says whether it could. */
  save(id: string, build: RunningBuild): boolean;
  delete(id: string): void;
  /** Lets another scheduler adopt them all, before this process has ended. */
  release(): void;
  /** Takes over those that no living scheduler has. Their contents are unchecked. */
  adopt(): Map<string, unknown>;
  /** The records of all schedulers, also of those that have ended. */
  peek(): unknown[];
}

const count = z.int().min(0);
const storePath = z.string().transform((text) => parseStorePath(text));
const texts = z.array(z.string());

const schema = z.object({
  version: z.literal(1),
  key: z.string(),
  spec: z.looseObject({
    drvPath: storePath,
    derivation: z.looseObject({ outputs: z.array(z.looseObject({ name: z.string() })) }),
    inputs: texts,
    needs: z.object({ system: z.string(), features: texts }),
    limits: z.looseObject({ timeoutSeconds: count, maxSilentSeconds: count, maxLogBytes: count }),
    client: z.string(),
  }),
  machine: z.looseObject({
    uri: z.string(),
    address: z.looseObject({
      kind: z.literal("ssh"),
      protocol: z.enum(["serve", "worker"]),
      host: z.string(),
    }),
    systems: texts,
    supportedFeatures: texts,
    mandatoryFeatures: texts,
    maxJobs: count,
  }),
  pool: z.string().optional(),
  instance: z.looseObject({}).optional(),
  env: z.record(z.string(), z.string()),
  session: z.object({
    id: z.string().regex(/^[0-9a-f]+$/),
    greeting: z.base64(),
    stdout: count,
    stderr: count,
  }),
  openedAt: z.number(),
  storeProbePath: storePath,
  buildFrom: z.enum(["request", "drv-file"]),
  spans: z.array(z.looseObject({ phase: z.enum(PHASES), start: z.number() })).min(1),
  attempts: z.array(z.looseObject({ machine: z.string() })).min(1),
  loggedBytes: count,
});

/** Returns nothing if it is damaged, or of another version. */
export function parseRunningBuild(stored: unknown): RunningBuild | undefined {
  try {
    return schema.parse(stored) as unknown as RunningBuild;
  } catch {
    return undefined;
  }
}

/** Equal for two specs if the build of one will do for the other. */
export function keyOf({ drvPath, derivation, inputs, origin }: BuildSpec): string {
  const basic = { ...derivation, inputs: inputs.toSorted() };
  return createHash("sha256")
    .update(JSON.stringify([drvPath, basic, origin === "hook"]))
    .digest("hex");
}

export function withoutBulk(spec: BuildSpec): BuildSpec {
  return { ...spec, inputs: [], derivation: { ...spec.derivation, inputs: [], args: [], env: [] } };
}
