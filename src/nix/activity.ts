/** Numbers of Nix's structured log, shared by the worker protocol and the hook's `@nix` lines. */
export const Verbosity = {
  Error: 0,
  Warn: 1,
  Notice: 2,
  Info: 3,
  Talkative: 4,
  Chatty: 5,
} as const;
export const ActivityType = {
  Unknown: 0,
  CopyPath: 100,
  FileTransfer: 101,
  CopyPaths: 103,
  Builds: 104,
  Build: 105,
  Substitute: 108,
  PostBuildHook: 110,
  Waiting: 111,
} as const;
export const ResultType = {
  BuildLogLine: 101,
  SetPhase: 104,
  Progress: 105,
  SetExpected: 106,
  PostBuildLogLine: 107,
} as const;

export type Fields = readonly (string | number)[];

/** One entry of that log. It drives a Nix client's messages and its progress bar. */
export type LogEvent =
  | { readonly action: "msg"; readonly level: number; readonly msg: string }
  | {
      readonly action: "start";
      readonly id: number;
      readonly level: number;
      readonly type: number;
      readonly text: string;
      readonly fields: Fields;
    }
  | {
      readonly action: "result";
      readonly id: number;
      readonly type: number;
      readonly fields: Fields;
    }
  | { readonly action: "stop"; readonly id: number };
