export { awsFilesVersion } from "./aws-files.ts";
export type { Backend, ClusterSession, LeaseUpdate, StoredActivity } from "./backend.ts";
export {
  type Documents,
  makeDirectoryDurably,
  syncDirectory,
  unlessAbsent,
  writeAtomically,
} from "./documents.ts";
export { EmbeddedBackend } from "./embedded/backend.ts";
export type { ClientCost, ClientUsage, HistoryEntry, HistoryFilter } from "./history.ts";
export { HistoryRecorder } from "./history-recorder.ts";
export { DirectoryLimit } from "./logs/directory-limit.ts";
export { type LogRange, type LogSlice, omissionNotice } from "./logs/log-slice.ts";
export { LogStore } from "./logs/log-store.ts";
export { checkPinName, type Pin, PinFiles } from "./pin-files.ts";
export { PostgresBackend } from "./postgres/backend.ts";
export { isOtherLiveProcess } from "./process-alive.ts";
export { RunningBuildFiles } from "./running-build-files.ts";
