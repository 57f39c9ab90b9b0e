export { ActivityType, type Fields, type LogEvent, ResultType, Verbosity } from "./activity.ts";
export { allowsSubstitutes, attributeOf } from "./attributes.ts";
export {
  type BuildResult,
  type BuildStatus,
  type BuildTimes,
  type BuildVerdict,
  encodeBuiltOutputs,
  encodeVerdict,
  succeeded,
} from "./build-result.ts";
export type { Pipes } from "./connection.ts";
export { Connection, type ConnectionOptions, StoreError } from "./connection.ts";
export { matchesContentAddress } from "./content-address.ts";
export {
  type BasicDerivation,
  type Derivation,
  type DerivationOutput,
  encodeDerivation,
  fixedContentAddress,
  isImpure,
  parseDerivation,
  readDerivation,
} from "./derivation.ts";
export {
  hashModulo,
  hasRightFixedPaths,
  hasRightPlaceholders,
  outputPathName,
  realisationId,
  resolveDerivation,
  unparseDerivation,
} from "./derivation-hash.ts";
export { type DerivedPath, parseDerivedPath, readDerivedPaths } from "./derived-path.ts";
export { encodeVersion, GreetingError, readGreeting } from "./greeting.ts";
export { LogGuard } from "./log-guard.ts";
export { type NixMessage, nixSays, withoutLogHint, withoutLogTail } from "./messages.ts";
export { type NarNode, readNar, visitNar } from "./nar.ts";
export { narDigest } from "./nar-hash.ts";
export {
  batchesOf,
  dependenciesFirst,
  encodePathInfo,
  encodeStoredPathInfo,
  type PathData,
  type PathInfo,
  readPathInfo,
  readSignatures,
  totalNarSize,
} from "./path-info.ts";
export { PublicKey } from "./public-key.ts";
export {
  encodeRealisation,
  parseRealisation,
  type Realisation,
  realisationKey,
  splitRealisationId,
} from "./realisation.ts";
export { SecretKey } from "./secret-key.ts";
export { ServeStore } from "./serve/client.ts";
export { SERVE, ServeCommand } from "./serve/protocol.ts";
export { parseShownConfig, SHOW_CONFIG } from "./show-config.ts";
export { readSingleFile, singleFilePath, unsignedPath } from "./single-file.ts";
export type { BuildLog, BuildOptions, Store } from "./store.ts";
export {
  baseNameOf,
  nameOf,
  nix32,
  PATH_NAME,
  parseStorePath,
  readPath,
  readPaths,
  type StorePath,
  storeDirFromEnv,
  storeDirOf,
} from "./store-path.ts";
export { WireError, WireReader } from "./wire/read.ts";
export { list, message, str, strings, u64 } from "./wire/write.ts";
export { WorkerStore } from "./worker/client.ts";
export { REALISATIONS_BY_PATH, Stderr, WORKER, WorkerOp } from "./worker/protocol.ts";
export {
  addIndirectRoot,
  addSignatures,
  addToStore,
  derivationFile,
  type MissingPaths,
  type NewContent,
  queryMissing,
  queryPathFromHashPart,
  queryReferrers,
  querySubstitutablePaths,
  queryValidDerivers,
  type WorkerRequest,
} from "./worker/queries.ts";
export {
  formatRejoin,
  isGateway,
  parseRejoin,
  REJOIN_OPTION,
  type Rejoin,
} from "./worker/rejoin.ts";
export type { NixConfig } from "./worker/set-options.ts";
export { encodeError, encodeLogEvent } from "./worker/stderr-write.ts";
