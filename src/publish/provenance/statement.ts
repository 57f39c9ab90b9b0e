import { createHash } from "node:crypto";
import { narDigest, type PathInfo, unparseDerivation } from "../../nix/index.ts";
import type { BuildSpec, SavedOutputs } from "../../scheduler/index.ts";

export const STATEMENT_TYPE = "https://in-toto.io/Statement/v1";
export const PREDICATE_TYPE = "https://slsa.dev/provenance/v1";
/** docs/provenance.md defines it. A change to `externalParameters` needs a new version. */
export const BUILD_TYPE = "urn:drover:build-type:nix-derivation:v1";

export interface StatementOptions {
  readonly builderId: string;
  /** Drover's own. */
  readonly version: string;
  readonly invocationId: string;
}

/** The SLSA v1 statement of one build, with a subject for each output. */
export function statementOf(saved: SavedOutputs, options: StatementOptions): object {
  const { spec, entry, nixVersion } = saved;
  const outputNames = new Map([...saved.outputs].map(([name, { path }]) => [path, name]));
  // Earlier build phases are attempts that failed.
  const ran = saved.spans.findLast(({ phase }) => phase === "build");
  return {
    _type: STATEMENT_TYPE,
    subject: saved.infos.map((info) => ({
      ...describePath(info),
      mediaType: "application/x-nix-nar",
      annotations: {
        output: outputNames.get(info.path),
        narSize: info.narSize,
        references: info.references.toSorted(),
      },
    })),
    predicateType: PREDICATE_TYPE,
    predicate: {
      buildDefinition: {
        buildType: BUILD_TYPE,
        externalParameters: {
          derivation: { path: spec.drvPath, digest: { sha256: derivationDigest(spec) } },
          system: spec.needs.system,
          features: spec.needs.features,
          limits: spec.limits,
          substitute: spec.substitute,
        },
        internalParameters: {
          client: { name: spec.client, origin: spec.origin },
          machine: {
            // A URI's parameters name files and programs, which a cache's readers need not know.
            uri: entry.machine.uri.replace(/\?.*/s, ""),
            nixVersion,
            pool: entry.pool,
            instance: entry.instance,
            fresh: entry.pool !== undefined && entry.maxBuilds === 1,
          },
        },
        resolvedDependencies: saved.inputs
          .toSorted((a, b) => (a.path < b.path ? -1 : 1))
          .map(describePath),
      },
      runDetails: {
        builder: { id: options.builderId, version: { drover: options.version } },
        metadata: {
          invocationId: options.invocationId,
          startedOn: timestamp(ran?.start),
          finishedOn: timestamp(ran?.end),
        },
      },
    },
  };
}

function describePath({ path, narHash }: PathInfo): object {
  return { name: path, digest: { sha256: narDigest(narHash).toString("hex") } };
}

/**
 * The hook lists a build's whole input closure and a graph only its direct inputs. With the closure
 * in their place, one derivation has one digest.
 */
function derivationDigest({ derivation, inputs }: BuildSpec): string {
  const text = unparseDerivation({ ...derivation, inputs: inputs.toSorted() });
  return createHash("sha256").update(text, "latin1").digest("hex");
}

function timestamp(time: number | undefined): string | undefined {
  return time === undefined ? undefined : new Date(time).toISOString();
}
