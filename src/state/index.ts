export type { Activity, Backend, Link, Trade } from "./backend.ts";
export { type Documents, writeAtomically } from "./documents.ts";
export { EmbeddedBackend } from "./embedded/backend.ts";
export { type HistoryEntry, type HistoryFilter, historyEntry } from "./history.ts";
export { PostgresBackend } from "./postgres/backend.ts";
export { Recorder } from "./recorder.ts";
