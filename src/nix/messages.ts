/**
 * The messages of Nix that Drover acts on. The protocols have no error codes, so these are told
 * apart by their text, here and nowhere else.
 */
const MESSAGES = {
  diskFull: /No space left on device|Disk quota exceeded|database or disk is full/,
  /** Nix's own note on a failed build. It comes last, so a build cannot produce it by printing. */
  buildRanOutOfDisk: /note: build failure may have been caused by lack of free disk space\s*$/,
  /**
   * The builder script died of SIGKILL, or exited as a shell does whose command has. This is the
   * start of the message, without its colours, so a build cannot produce it by printing.
   */
  builderKilled: new RegExp(
    String.raw`^\s*(error:\s+)*(builder for '[^']*'|Cannot build '[^']*'\.\s+Reason: builder) ` +
      String.raw`failed (due to signal 9|with exit code 137)\b`,
  ),
  /** Outputs that Nix rejects without saying so in the build's status. */
  badOutput:
    /an unsupported type|cycle detected|suspicious ownership|a non-executable|directory depth/,
  unsigned: /lacks a (valid )?signature/,
  notPrivileged: /not privileged to build/,
  /** The contents of an imported path are not what its sender said. */
  importMismatch: /(hash|size) mismatch importing/,
  /** Nix has opened a store just as another process was creating or closing it. */
  storeBusy: /SQLite database .* is busy|database is locked|creating symlink .* File exists/,
  /** In front of a daemon, Nix before 2.20 needs pipes for its input and output. */
  needsPipes: /splicing data/,
  logTail: /last \d+ log lines:/i,
  /** It follows the quoted lines, each of which starts with ">". */
  logHint: /\n\s*For full logs, run:?\s+\S*nix(-store -l| log) \S+/,
  waitingForLock: /waiting for lock/,
  keptBuildDirectory: /keeping build directory/,
  /** The start of a warning or an error, which a store prints whatever its verbosity. */
  warningOrError: /^\s*(warning|error):/,
  otherProtocol: /protocol mismatch/,
  readOnly: /importing paths is not allowed/,
  /** The host has no address but 127.0.0.1, as during its boot. */
  offline: /you don't have Internet access/,
  noDaemon: /cannot connect to (socket|daemon)/,
  badStoreDirectory:
    /error: .*(creat|open|chang|sett|gett|read)ing .*'\/|is not writable|[Nn]ot a directory/,
} as const;

export type NixMessage = keyof typeof MESSAGES;

/** Whether a text, or the message of an error that quotes Nix, contains that message. */
export function nixSays(message: NixMessage, text: unknown): boolean {
  return MESSAGES[message].test(text instanceof Error ? text.message : String(text));
}

/** A failure's message up to where it quotes the build's log, which may hold secrets. */
export function withoutLogTail(message: string): string {
  const at = message.search(MESSAGES.logTail);
  return at < 0 ? message : message.slice(0, at).replace(/[\s;]+$/, "");
}

export function withoutLogHint(message: string): string {
  return message.replace(MESSAGES.logHint, "");
}
