import { type ColumnProblem, type Columns, quoted } from "./columns.ts";
import { hostKeyWarning, looksLikeHostKey, sshKeyWarning } from "./key-warnings.ts";
import {
  didYouMean,
  intendedName,
  intendedSystem,
  isKnownSystem,
  STANDARD_FEATURES,
} from "./known-names.ts";
import { storeUriWarning } from "./store-uri-warnings.ts";

const LIST_COLUMNS = [2, 6, 7];
const USE_DASHES = 'Put "-" in each column that is skipped.';
const USE_COMMAS = "Separate the items of a list with commas and no spaces.";
/** Two mandatory features are plausible, as in `kvm,nixos-test`. Few derivations require three. */
const TOO_MANY_MANDATORY_FEATURES = 3;

/**
 * Finds the first column of a line that holds what belongs in another. The columns after it are
 * then wrong too.
 */
export function findShiftedColumn(columns: Columns): ColumnProblem | undefined {
  for (const [index, found] of columns.entries()) {
    const reason =
      found === undefined ? undefined : shiftReason(index + 1, found, columns[index + 1]);
    if (found !== undefined && reason) return { column: index + 1, found, reason };
  }
  return undefined;
}

/** Finds the columns whose values Nix accepts, although they are hardly ever meant. */
export function findDoubtfulValues(columns: Columns, localSystem: string): ColumnProblem[] {
  const checks: ((text: string) => string | undefined)[] = [
    storeUriWarning,
    (systems) => systemsWarning(systems, localSystem),
    sshKeyWarning,
    (jobs) =>
      Number(jobs) === 0 ? 'so the machine gets no builds. 0 does not mean "no limit".' : undefined,
    (speed) =>
      Number(speed) === 0
        ? "which counts as 1. Give the other machines a higher factor instead."
        : undefined,
    featuresWarning,
    (features) => featuresWarning(features) ?? mandatoryFeaturesWarning(features),
    hostKeyWarning,
  ];
  return checks.flatMap((check, index) => {
    const found = columns[index];
    const reason = found === undefined ? undefined : check(found);
    return found !== undefined && reason ? [{ column: index + 1, found, reason }] : [];
  });
}

function shiftReason(column: number, text: string, next: string | undefined): string | undefined {
  const items = text.split(",");
  const isSystem = items.some(isKnownSystem);
  const isFeature = items.some((item) => STANDARD_FEATURES.includes(item));
  if (column === 1) {
    // A host may well be named after its system, but then its systems follow.
    const stray =
      (isSystem || (isFeature && text !== "kvm")) && !next?.split(",").some(isKnownSystem);
    return stray
      ? `which is taken for a host name. A line break or ";" starts a new machine.`
      : undefined;
  }
  if (column > 8)
    return `which is ignored, since there are only eight columns. A comment starts with "#".`;
  if (column === 4 || column === 5) return undefined;
  if (text === "\\") return "but an entry cannot go on in the next line. Write it on one line.";
  if (text === "=")
    return 'as if this were a line of nix.conf. Leave out the name of the setting and the "=".';
  if (/^ssh(-ng)?:\/\/|^[\w.-]+@[\w.-]+$/.test(text))
    return 'which looks like another machine. Separate machines with ";" or a line break.';
  if (
    LIST_COLUMNS.includes(column) &&
    next !== undefined &&
    (text.endsWith(",") || next.startsWith(","))
  ) {
    const effect = column === 6 ? ", so the machine only takes builds that require it" : "";
    return (
      `and the space after it puts ${quoted(next)} in column ${column + 1}${effect}. ` +
      `${USE_COMMAS}`
    );
  }
  if (/^\d+(\.\d+)?$/.test(text))
    return (
      "which is a number. Max jobs is column 4, and the speed factor is column 5. " +
      `${USE_DASHES}`
    );
  if (column !== 8 && looksLikeHostKey(text))
    return (
      "which looks like a host key. That is column 8, " +
      `with the whole line of the key in base64. ${USE_DASHES}`
    );
  if (column !== 3 && column !== 8 && /^[/~]/.test(text))
    return `which is a path. The SSH key is column 3. ${USE_DASHES}`;
  if (column !== 2 && isSystem && column < 6)
    return `which is a system. Systems are column 2. ${USE_COMMAS}`;
  if (column < 6 && isFeature)
    return `which is a feature. Supported features are column 6. ${USE_DASHES}`;
  if (column === 8 && isFeature)
    return `which is a feature. Supported features are column 6. ${USE_COMMAS}`;
  return undefined;
}

function systemsWarning(text: string, localSystem: string): string | undefined {
  const systems = text.split(",").filter(Boolean);
  if (systems.length === 0) return "which names no system, so the machine gets no builds.";
  const unknown = systems.find((system) => system !== localSystem && !isKnownSystem(system));
  if (unknown === undefined) return undefined;
  const subject = unknown === text ? "which" : `where ${quoted(unknown)}`;
  const hint =
    didYouMean(intendedSystem(unknown)) ||
    ' Expected names such as "x86_64-linux", separated by commas.';
  return `${subject} is not a known system.${hint}`;
}

function featuresWarning(text: string): string | undefined {
  for (const feature of text.split(",").filter(Boolean)) {
    if (STANDARD_FEATURES.includes(feature)) continue;
    const subject = feature === text ? "which" : `where ${quoted(feature)}`;
    if (/["'“”‘’[\]\s]/.test(feature))
      return `but quotes, brackets and spaces become part of a feature's name. ${USE_COMMAS}`;
    const intended = intendedName(feature, STANDARD_FEATURES);
    if (intended) return `${subject} is not a known feature.${didYouMean(intended)}`;
    if (/^(none|null|--+|_)$/i.test(feature))
      return `${subject} is taken for the name of a feature. Write "-" for none.`;
  }
  return undefined;
}

function mandatoryFeaturesWarning(text: string): string | undefined {
  const standard = text.split(",").filter((feature) => STANDARD_FEATURES.includes(feature));
  if (standard.length < TOO_MANY_MANDATORY_FEATURES) return undefined;
  return (
    "so the machine only takes builds that require all of these at once. " +
    "Are they its supported features?"
  );
}
