/** Constants of `nix-store --serve`, the protocol behind `ssh://`. */
export const SERVE = {
  clientMagic: 0x390c9deb,
  serverMagic: 0x5452eecb,
  major: 2,
  minor: 7,
  /** Nix 2.3, the first with AddToStoreNar. */
  oldestMinor: 5,
} as const;

export const ServeCommand = {
  QueryValidPaths: 1,
  QueryPathInfos: 2,
  DumpStorePath: 3,
  BuildPaths: 6,
  QueryClosure: 7,
  BuildDerivation: 8,
  AddToStoreNar: 9,
} as const;
