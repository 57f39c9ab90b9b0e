import { closest, distance } from "fastest-levenshtein";

/**
 * The processors and kernels of Nixpkgs' platforms, and the x86-64 levels that Nix adds to
 * `extra-platforms`.
 */
const PROCESSOR = anyOf(
  /x86_64(?:-v[1-4])?|i[3-6]86|aarch64(?:_be)?|arm(?:v[5-8][a-z]*)?|riscv(?:32|64)/,
  /powerpc(?:64)?(?:le)?|mips(?:64)?(?:el)?|loongarch64|s390x?|sparc(?:64)?|m68k/,
  /microblaze(?:el)?|wasm(?:32|64)|alpha|arc|avr|hppa|ia64|javascript|mmix|msp430|or1k|rx|sh4/,
  /vc4/,
);
const KERNEL = anyOf(
  /linux|darwin|freebsd\d*|netbsd|openbsd|dragonfly|solaris|illumos|cygwin|windows|gnu|haiku/,
  /redox|genode|wasi(?:p\d)?|ghcjs|mmixware|uefi|none/,
);
const SYSTEM = new RegExp(`^(?:builtin|(?:${PROCESSOR.source})-(?:${KERNEL.source}))$`);
const PROCESSOR_ALIASES = { x86_64: /x86.?64|amd64|x64/, aarch64: /arm64|aarch64/ };
const KERNEL_ALIASES = { darwin: /darwin|mac|osx/, linux: /linux|nixos/ };

const COMMON_SYSTEMS = [
  "x86_64-linux",
  "aarch64-linux",
  "i686-linux",
  "armv6l-linux",
  "armv7l-linux",
  "riscv64-linux",
  "x86_64-darwin",
  "aarch64-darwin",
  "x86_64-freebsd",
];

/** The features that Nix and Nixpkgs give a meaning. Anyone may invent others. */
export const STANDARD_FEATURES: readonly string[] = [
  "apple-virt",
  "benchmark",
  "big-parallel",
  "ca-derivations",
  "kvm",
  "nixos-test",
  "recursive-nix",
  "uid-range",
];

const COMMON_PARAMETERS = [
  ...["system-features", "trusted", "priority", "want-mass-query", "path-info-cache-size", "store"],
  ...["max-connections", "max-connection-age", "root", "state", "log", "real"],
];

/** The URI parameters that some version of Nix or Lix knows, by the kind of store. */
export const STORE_PARAMETERS: Readonly<Record<"ssh" | "local", readonly string[]>> = {
  ssh: [
    ...COMMON_PARAMETERS,
    ...[
      "ssh-key",
      "base64-ssh-public-host-key",
      "compress",
      "port",
      "remote-program",
      "remote-store",
      "log-fd",
    ],
  ],
  local: [
    ...COMMON_PARAMETERS,
    ...[
      "require-sigs",
      "read-only",
      "build-dir",
      "ignore-gc-delete-failure",
      "use-roots-daemon",
      "protocol",
    ],
    ...["lower-store", "upper-layer", "check-mount", "remount-hook"],
  ],
};

export function isKnownSystem(name: string): boolean {
  return SYSTEM.test(name);
}

/** Finds Nix's name for a system that is misspelt, or spelt as Docker, Go or a compiler would. */
export function intendedSystem(name: string): string | undefined {
  const lower = name.toLowerCase();
  const [processor, kernel] = [PROCESSOR_ALIASES, KERNEL_ALIASES].map(
    (aliases) => Object.entries(aliases).find(([, pattern]) => pattern.test(lower))?.[0],
  );
  return processor && kernel ? `${processor}-${kernel}` : intendedName(name, COMMON_SYSTEMS);
}

/**
 * Finds the known name that `name` is a misspelling of. Short names may differ only in case and
 * punctuation.
 */
export function intendedName(name: string, known: readonly string[]): string | undefined {
  const nearest = closest(name.toLowerCase(), [...known]);
  const allowed = nearest.length < 6 ? 0 : nearest.length < 9 ? 1 : 2;
  return spellingDistance(name, nearest) <= allowed ? nearest : undefined;
}

/** Case, dashes and underscores do not count, so `max_jobs` is no different from `maxJobs`. */
export function spellingDistance(a: string, b: string): number {
  const letters = (text: string): string => text.toLowerCase().replace(/[-_]/g, "");
  return distance(letters(a), letters(b));
}

export function didYouMean(name: string | undefined): string {
  return name === undefined ? "" : ` Did you mean "${name}"?`;
}

function anyOf(...patterns: RegExp[]): RegExp {
  return new RegExp(patterns.map(({ source }) => source).join("|"));
}
