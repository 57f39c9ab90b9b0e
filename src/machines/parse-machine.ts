import type { Machine } from "./machine.ts";
import { BadUriError, parseStoreUri } from "./store-address.ts";

const COLUMNS = [
  "store URI",
  "systems",
  "SSH key",
  "max jobs",
  "speed factor",
  "supported features",
  "mandatory features",
  "host key",
];
const MISSING_COLUMN = '. Is a column missing? Use "-" for a default';
/** Nix reads max jobs as an unsigned 32-bit number. */
const MAX_JOBS = 2 ** 32 - 1;
const LONGEST_QUOTE = 80;

export class BadColumnError extends Error {
  constructor(column: number, found: string, expected: string) {
    const shown = found.length > LONGEST_QUOTE ? `${found.slice(0, LONGEST_QUOTE)}…` : found;
    super(`column ${column} (${COLUMNS[column - 1]}) is ${JSON.stringify(shown)}, expected ${expected}.`);
  }
}

/** Reads one trimmed entry. As in Nix, columns past the eighth are ignored. */
export function parseMachine(entry: string, localSystem: string): Machine {
  // Wikis and word processors turn a lone hyphen into a dash.
  const columns = entry.split(/\s+/).map((column) => (/^[-–—]$/.test(column) ? undefined : column));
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
    throw new BadColumnError(8, hostKey, "base64, as printed by: base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub");
  }
  if (address.kind === "local") return { ...machine, address };
  return { ...machine, address: { ...address, sshKey: sshKey ?? address.sshKey, hostKey: hostKey ?? address.hostKey } };
}

function parseLocation(text: string | undefined): ReturnType<typeof parseStoreUri> {
  if (text === undefined) throw new BadColumnError(1, "-", "a store URI or a host name");
  try {
    return parseStoreUri(text);
  } catch (error) {
    throw error instanceof BadUriError ? new BadColumnError(1, text, error.message) : error;
  }
}

function parseList(text: string): string[] {
  return [...new Set(text.split(",").filter(Boolean))];
}

function parseMaxJobs(text: string): number {
  if (/^\+?\d+$/.test(text) && Number(text) <= MAX_JOBS) return Number(text);
  throw new BadColumnError(4, text, `a whole number${hint(text)}`);
}

function parseSpeedFactor(text: string): number {
  if (/^\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(Number(text))) return Number(text) || 1;
  throw new BadColumnError(5, text, `a positive number such as 2 or 1.5${hint(text)}`);
}

function hint(text: string): string {
  return /^[-+.\d]/.test(text) ? "" : MISSING_COLUMN;
}
