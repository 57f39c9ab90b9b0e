import * as z from "zod";
import { parseStorePath, type StorePath } from "../../nix/index.ts";
import type { SavedOutputs } from "../../scheduler/index.ts";

/** What says where a store and its Nix are. Other variables, and NIX_CONFIG, can hold tokens. */
const KEPT_VARIABLES =
  /^(PATH|HOME|LD_LIBRARY_PATH|XDG_\w+_HOME|NIX_(\w+_DIR|\w+_HOME|REMOTE|DAEMON_SOCKET_PATH))$/;

const storePath = z.string().transform(parseStorePath);
const jobSchema = z.object({
  version: z.literal(1),
  paths: z.array(storePath),
  pin: z.string().optional(),
  client: z.string().optional(),
  drvPath: storePath.optional(),
  realisations: z.array(z.object({ id: z.string(), path: storePath })).optional(),
  queuedAt: z.number(),
  pid: z.int(),
  store: z.object({ uri: z.string(), daemon: z.string(), env: z.record(z.string(), z.string()) }),
});

/** Enough to open a store of this host after its client has gone. */
export interface SourceAddress {
  readonly uri: string;
  readonly daemon: string;
  readonly env: Readonly<Record<string, string>>;
}

/** Paths to be sent to one cache with their closure. */
export interface UploadJob {
  readonly paths: readonly StorePath[];
  /** The derivation whose log goes with them. */
  readonly drvPath?: StorePath | undefined;
  /** Absent in jobs of earlier releases, and for outputs whose paths Nix can compute. */
  readonly realisations?: readonly { readonly id: string; readonly path: StorePath }[] | undefined;
  /** The name of the pin that now stands for these paths. Without paths, it has been dropped. */
  readonly pin?: string | undefined;
  /** Whose build or command it is. */
  readonly client?: string | undefined;
  readonly queuedAt: number;
  /** The process that queued it. */
  readonly pid: number;
  readonly store: SourceAddress;
}

export function sourceAddressOf({ uri, nix }: SavedOutputs["store"]): SourceAddress {
  const kept = Object.entries(nix.env).flatMap(([name, value]): [string, string][] =>
    value !== undefined && KEPT_VARIABLES.test(name) ? [[name, value]] : [],
  );
  return { uri, daemon: nix.daemon, env: Object.fromEntries(kept.sort()) };
}

export function formatJob(job: UploadJob): string {
  return `${JSON.stringify({ version: 1, ...job })}\n`;
}

/** Returns nothing for a text that is damaged, or of another version. */
export function parseJob(text: string): UploadJob | undefined {
  try {
    const { version: _, ...job } = jobSchema.parse(JSON.parse(text));
    return job;
  } catch {
    return undefined;
  }
}
