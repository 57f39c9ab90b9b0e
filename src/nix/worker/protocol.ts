/** Constants of `nix-daemon`, the protocol behind `ssh-ng://` and the daemon socket. */
export const WORKER = {
  clientMagic: 0x6e697863,
  serverMagic: 0x6478696f,
  major: 1,
  minor: 38,
  /** Nix 2.4, the first that takes a NAR in frames and reports built outputs. */
  oldestMinor: 32,
} as const;

/** From Nix 2.35, realisations are keyed by derivation path, and the old form is refused. */
export const REALISATIONS_BY_PATH = "realisation-with-path-not-hash";

export const WorkerOp = {
  IsValidPath: 1,
  QueryReferrers: 6,
  AddToStore: 7,
  BuildPaths: 9,
  EnsurePath: 10,
  AddTempRoot: 11,
  AddIndirectRoot: 12,
  FindRoots: 14,
  SetOptions: 19,
  CollectGarbage: 20,
  QueryAllValidPaths: 23,
  QueryPathInfo: 26,
  QueryPathFromHashPart: 29,
  QueryValidPaths: 31,
  QuerySubstitutablePaths: 32,
  QueryValidDerivers: 33,
  OptimiseStore: 34,
  VerifyStore: 35,
  BuildDerivation: 36,
  AddSignatures: 37,
  NarFromPath: 38,
  AddToStoreNar: 39,
  QueryMissing: 40,
  QueryDerivationOutputMap: 41,
  RegisterDrvOutput: 42,
  QueryRealisation: 43,
  AddMultipleToStore: 44,
  AddBuildLog: 45,
  BuildPathsWithResults: 46,
  AddPermRoot: 47,
} as const;

/** Tags of the stream that comes before every reply. */
export const Stderr = {
  Last: 0x616c7473,
  Error: 0x63787470,
  Next: 0x6f6c6d67,
  Start: 0x53545254,
  Stop: 0x53544f50,
  Result: 0x52534c54,
} as const;
