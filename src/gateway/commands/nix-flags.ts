import type { GraphOptions } from "../../graph/index.ts";
import { limitsOf } from "../limits.ts";

/** How many values follow each flag of Nix that is known. Most have no meaning on a farm. */
const VALUE_COUNTS = new Map<string, number>([
  ...flags(0, "-k --keep-going --no-keep-going -L --print-build-logs -Q --no-build-output"),
  ...flags(0, "-r --realise --realize --print-out-paths --json --dry-run --check --rebuild"),
  ...flags(0, "--dump --no-link --indirect --no-gc-warning --quiet --verbose --debug --show-trace"),
  ...flags(0, "-K --keep-failed --fallback --impure --refresh --offline --no-net"),
  ...flags(0, "--accept-flake-config --no-registries --recreate-lock-file --commit-lock-file"),
  ...flags(0, "--no-update-lock-file --no-write-lock-file --builders-use-substitutes"),
  ...flags(1, "--timeout --max-silent-time --max-build-log-size --log-format -o --out-link"),
  ...flags(1, "--add-root -j --max-jobs --cores --builders -I --include --update-input"),
  ...flags(1, "--experimental-features --extra-experimental-features"),
  ...flags(2, "--option --override-input"),
]);
const LIMITS = ["timeout", "max-silent-time", "max-build-log-size"];
const MAX_QUOTED_CHARS = 80;

/** The arguments of one of Nix's programs, taken apart. */
export interface NixArguments {
  readonly operands: readonly string[];
  /** With the value of each. `--option NAME VALUE` is listed as `--NAME`. */
  readonly flags: ReadonlyMap<string, string>;
  readonly unknownFlags: readonly string[];
}

export function parseNixArguments(words: readonly string[]): NixArguments {
  const operands: string[] = [];
  const unknownFlags: string[] = [];
  const found = new Map<string, string>();
  for (let at = 0; at < words.length; ) {
    const word = words[at++] as string;
    const count = /^-(v+|j\d+|-)$/.test(word) ? 0 : VALUE_COUNTS.get(word);
    const values = words.slice(at, at + (count ?? 0));
    at += values.length;
    if (count === undefined) (word.startsWith("-") ? unknownFlags : operands).push(word);
    else if (values.length < count) throw new Error(`the flag ${word} lacks its value`);
    else if (word === "--option") found.set(`--${values[0]}`, values[1] as string);
    else if (word === "--no-keep-going") found.set("--keep-going", "false");
    else found.set(word === "-k" ? "--keep-going" : word, values[0] ?? "true");
  }
  return { operands, flags: found, unknownFlags };
}

/** What those flags choose for the builds of one connection. */
export function optionsOf({ flags }: NixArguments): GraphOptions {
  const limits = LIMITS.map((name) => {
    const value = flags.get(`--${name}`) ?? "0";
    if (/^\d{1,9}$/.test(value)) return [name, value];
    throw new Error(`--${name} is ${quoted(value)}, expected a whole number of up to 9 digits`);
  });
  const keepGoing = flags.get("--keep-going");
  return {
    keepGoing: keepGoing === undefined ? undefined : ["true", "yes", "1"].includes(keepGoing),
    limits: limitsOf(Object.fromEntries(limits)),
  };
}

/** The start of a client's text, for a message. */
export function quoted(text: string): string {
  const more = text.length > MAX_QUOTED_CHARS ? "…" : "";
  return JSON.stringify(text.slice(0, MAX_QUOTED_CHARS) + more);
}

function flags(count: number, names: string): [string, number][] {
  return names.split(" ").map((name) => [name, count]);
}
