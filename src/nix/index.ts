export { ActivityType, type LogEvent, ResultType, Verbosity } from "./activity.ts";
export { type BuildResult, type BuildStatus, type Realisation, succeeded } from "./build-result.ts";
export { Connection, type ConnectionOptions, type Pipes, StoreError } from "./connection.ts";
export { matchesContentAddress } from "./content-address.ts";
export {
  type BasicDerivation,
  type Derivation,
  type DerivationOutput,
  fixedContentAddress,
  parseDerivation,
} from "./derivation.ts";
export { dependenciesFirst, type PathData, type PathInfo } from "./path-info.ts";
export { ServeStore } from "./serve/client.ts";
export type { BuildLog, BuildOptions, BuildOrder, Store } from "./store.ts";
export {
  baseNameOf,
  nameOf,
  nix32,
  parseStorePath,
  readPath,
  readPaths,
  type StorePath,
  storeDirOf,
} from "./store-path.ts";
export { EndOfStreamError, WireError, WireReader } from "./wire/read.ts";
export { message, str, strings, u64 } from "./wire/write.ts";
export { WorkerStore } from "./worker/client.ts";
