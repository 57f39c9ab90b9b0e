import { type ColumnProblem, type Columns, describeColumnProblem } from "./columns.ts";
import type { Machine } from "./machine.ts";
import { BadUriError, parseStoreUri } from "./store-address.ts";

const MISSING_COLUMN = '. Is a column missing? Use "-" for a default';
/** Nix reads max jobs as an unsigned 32-bit number. */
const MAX_JOBS = 2 ** 32 - 1;

/** A column that cannot be read, which makes its whole entry unusable. */
export class BadColumnError extends Error {
  constructor(readonly problem: ColumnProblem) {
    super(describeColumnProblem(problem));
  }
}

function badColumn(column: number, found: string, expected: string): BadColumnError {
  return new BadColumnError({ column, found, reason: `expected ${expected}.` });
}

/** Reads one entry. As in Nix, columns past the eighth are ignored. */
export function parseMachine(columns: Columns, localSystem: string): Machine {
  const [location, systems, sshKey, maxJobs, speedFactor, supported, mandatory, hostKey] = columns;
  const { uri, address } = parseLocation(location);
  const machine = {
    uri,
    systems: parseList(systems ?? localSystem),
    maxJobs: parseMaxJobs(maxJobs ?? "1"),
    speedFactor: parseSpeedFactor(speedFactor ?? "1"),
    supportedFeatures: parseList(supported ?? ""),
    mandatoryFeatures: parseList(mandatory ?? ""),
  };
  if (hostKey !== undefined && !/^[A-Za-z0-9+/]+=*$/.test(hostKey)) {
    throw badColumn(
      8,
      hostKey,
      "base64, as printed by: base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub",
    );
  }
  if (address.kind === "local") return { ...machine, address };
  return {
    ...machine,
    address: { ...address, sshKey: sshKey ?? address.sshKey, hostKey: hostKey ?? address.hostKey },
  };
}

function parseLocation(text: string | undefined): ReturnType<typeof parseStoreUri> {
  if (text === undefined) throw badColumn(1, "-", "a store URI or a host name");
  try {
    return parseStoreUri(text);
  } catch (error) {
    throw error instanceof BadUriError ? badColumn(1, text, error.message) : error;
  }
}

function parseList(text: string): string[] {
  return [...new Set(text.split(",").filter(Boolean))];
}

function parseMaxJobs(text: string): number {
  if (/^\+?\d+$/.test(text) && Number(text) <= MAX_JOBS) return Number(text);
  throw badColumn(4, text, `a whole number${hint(text)}`);
}

function parseSpeedFactor(text: string): number {
  if (/^\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(Number(text)))
    return Number(text) || 1;
  throw badColumn(5, text, `a positive number such as 2 or 1.5${hint(text)}`);
}

function hint(text: string): string {
  return /^[-+.\d]/.test(text) ? "" : MISSING_COLUMN;
}
