import type { Needs } from "../../machines/index.ts";
import type { BasicDerivation, BuildOptions, StorePath } from "../../nix/index.ts";

/** A request is one derivation that a client of the gateway has sent, without its graph. */
export type BuildOrigin = "hook" | "trusted-request" | "untrusted-request" | "graph";

/** What to build. It is plain data, which survives a trip through JSON. */
export interface BuildSpec {
  readonly drvPath: StorePath;
  readonly derivation: BasicDerivation;
  /** For a resolved derivation, the `sha256:` hash under which Nix knows the original's outputs. */
  readonly unresolvedHash?: string | undefined;
  /** The whole closure that the build can see. */
  readonly inputs: readonly StorePath[];
  /** The names of the outputs that the client lacks. By default, all. */
  readonly wantedOutputs?: readonly string[];
  readonly needs: Needs;
  readonly limits: BuildOptions;
  /** Whether builders should try their substituters before inputs are sent. */
  readonly substitute: boolean;
  /** Whether the builder must run it itself, with no substituter, builder or post-build hook. */
  readonly mustRun?: boolean;
  /** The name under which it is recorded. */
  readonly client: string;
  /** How it was asked for, which says how much of it is only the client's word. */
  readonly origin?: BuildOrigin;
}

/** Whether the build would read that path, or take it for its own output. */
export function touches({ inputs, derivation }: BuildSpec, path: StorePath): boolean {
  return inputs.includes(path) || derivation.outputs.some((output) => output.path === path);
}
