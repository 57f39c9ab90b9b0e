import * as z from "zod";
import type { StorePath } from "../../nix/index.ts";
import { parseJson } from "./envelope.ts";
import { BUILD_TYPE, PREDICATE_TYPE, STATEMENT_TYPE } from "./statement.ts";

const statementSchema = z.object({
  _type: z.literal(STATEMENT_TYPE),
  predicateType: z.literal(PREDICATE_TYPE),
  subject: z.array(
    z.object({
      name: z.string(),
      digest: z.object({ sha256: z.string() }),
      annotations: z.object({ references: z.array(z.string()) }),
    }),
  ),
  predicate: z.object({
    buildDefinition: z.object({
      buildType: z.literal(BUILD_TYPE),
      // A parameter that we do not know could have changed the build in any way.
      externalParameters: z.strictObject({
        derivation: z.strictObject({ path: z.string(), digest: z.object({ sha256: z.string() }) }),
        system: z.string(),
        features: z.array(z.string()),
        limits: z.record(z.string(), z.unknown()),
        substitute: z.boolean(),
      }),
      internalParameters: z.object({
        client: z.object({ name: z.string(), origin: z.string().optional() }),
        machine: z.object({ uri: z.string(), fresh: z.boolean() }),
      }),
    }),
    runDetails: z.object({
      builder: z.object({ id: z.string() }),
      metadata: z.object({ finishedOn: z.string().optional() }),
    }),
  }),
});

/** A path as it is in the local store. */
export interface MeasuredPath {
  readonly path: StorePath;
  /** In hexadecimal, computed from the files. */
  readonly narHash: string;
  readonly references: readonly StorePath[];
}

/** What a statement says of the build, for a report. */
export interface AttestedBuild {
  readonly builderId: string;
  readonly derivation: string;
  readonly machine: string;
  readonly fresh: boolean;
  readonly client: string;
  readonly origin: string | undefined;
  readonly finishedOn: string | undefined;
}

/** Compares a signed statement with a path. Text in the answer says how they differ. */
export function checkStatement(
  payload: Buffer,
  local: MeasuredPath,
  builderId: string | undefined,
): AttestedBuild | string {
  const { data, error } = statementSchema.safeParse(parseJson(payload.toString()));
  if (!data) {
    const [{ path = [], message = "" } = {}] = error.issues;
    return `its statement is not of a kind that this version knows: ${path.join(".")}: ${message}`;
  }
  const subject = data.subject.find(({ name }) => name === local.path);
  if (!subject) return "its statement is about other paths";
  if (subject.digest.sha256 !== local.narHash) {
    const built = subject.digest.sha256;
    return `its NAR has the SHA-256 ${local.narHash}, but what was built had ${built}`;
  }
  if (`${subject.annotations.references.toSorted()}` !== `${local.references.toSorted()}`) {
    return "the store lists other references for it than it was built with";
  }
  const { buildDefinition, runDetails } = data.predicate;
  if (builderId !== undefined && runDetails.builder.id !== builderId) {
    return `it was built by ${runDetails.builder.id}, not by ${builderId}`;
  }
  const { client, machine } = buildDefinition.internalParameters;
  return {
    builderId: runDetails.builder.id,
    derivation: buildDefinition.externalParameters.derivation.path,
    machine: machine.uri,
    fresh: machine.fresh,
    client: client.name,
    origin: client.origin,
    finishedOn: runDetails.metadata.finishedOn,
  };
}
