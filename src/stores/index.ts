export { closureOf } from "./closure.ts";
export { copyPaths, DamagedPathError, type PathSource } from "./copy-paths.ts";
export type { FarEnd } from "./encoding/far-end.ts";
export { awaitReady } from "./encoding/far-end.ts";
export type { CopyPart, LinkCopy } from "./encoding/link.ts";
export { commonCodec, Link, MIN_ENCODED_BYTES } from "./encoding/link.ts";
export { isOnPath } from "./encoding/local-filter.ts";
export type { CopyDirection } from "./encoding/scripts.ts";
export { commandsOfNix, parseTransferRequest, transferScript } from "./encoding/scripts.ts";
export type { Hold } from "./holds.ts";
export {
  type LocalNix,
  OWN_STORE_SETTINGS,
  openLocalStore,
  startLocalNix,
  withSettings,
} from "./local-nix.ts";
export {
  isBinaryCache,
  LocalStore,
  type LocalStoreAddress,
  type StoreDirectories,
} from "./local-store.ts";
export { PathLocations } from "./path-locations.ts";
export { Quarantine, type QuarantinedPaths } from "./quarantine.ts";
export { Session, SessionPool } from "./session-pool.ts";
export { SessionScope } from "./session-scope.ts";
export { findPin, isOwnProbePath, isPinnedIn, newProbePath } from "./store-probe.ts";
