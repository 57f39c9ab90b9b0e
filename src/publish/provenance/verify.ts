import {
  matchesContentAddress,
  narDigest,
  nix32,
  type PathInfo,
  type PublicKey,
  type StorePath,
} from "../../nix/index.ts";
import type { ObjectStore } from "../cache/object-store.ts";
import { type AttestedBuild, checkStatement, type MeasuredPath } from "./check-statement.ts";
import { openEnvelope } from "./envelope.ts";
import { cacheKeyOf, pathHashOf } from "./location.ts";

/** A cache's file may hold several envelopes, one in each line. */
const MAX_ENVELOPES = 16;
const CONTENT_ADDRESS = /^(?:text|fixed(:r)?):(md5|sha1|sha256|sha512):(\w+)$/;
const NARINFO_HASH = /^NarHash: (sha256:(?:[0-9a-f]{64}|[0-9a-df-np-sv-z]{52}))$/m;

/** Reads the files of local store paths. */
export interface PathHasher {
  hashNar(path: StorePath, algorithm: string): Promise<Buffer>;
  /** Returns nothing unless the path is one file that is not executable. */
  hashFile(path: StorePath, algorithm: string): Promise<Buffer | undefined>;
}

export interface VerifyOptions {
  readonly hasher: PathHasher;
  readonly cache: Pick<ObjectStore, "get">;
  readonly keys: readonly PublicKey[];
  /** If set, a statement must name this builder. */
  readonly builderId?: string;
  readonly signal: AbortSignal;
}

export type Finding =
  | { readonly verdict: "verified"; readonly key: string; readonly build: AttestedBuild }
  | { readonly verdict: "source" }
  | { readonly verdict: "missing" | "bad-signature" | "mismatch"; readonly reason: string };

export type PathReport = Finding & { readonly path: StorePath; readonly narHash: string };

/**
 * Checks a local path against its provenance in a cache, and throws if either cannot be read. Only
 * a dependency can pass as a source, since only its referrer's statement vouches for its name.
 */
export async function verifyPath(
  info: PathInfo,
  role: "target" | "dependency",
  options: VerifyOptions,
): Promise<PathReport> {
  const { path, references } = info;
  const digest = await options.hasher.hashNar(path, "sha256");
  const local = { path, references, narHash: digest.toString("hex") };
  const asSource = role === "dependency" ? await checkSource(info, digest, options) : undefined;
  const finding = asSource ?? (await checkProvenance(local, info.narHash, options));
  return { path, ...finding, narHash: `sha256:${nix32(digest)}` };
}

/** Returns nothing unless no build made the path, and its name follows from its contents. */
async function checkSource(
  info: PathInfo,
  narSha256: Buffer,
  { hasher }: VerifyOptions,
): Promise<Finding | undefined> {
  const { path, deriver, references, ca } = info;
  const [, recursive, algorithm, expected] = CONTENT_ADDRESS.exec(ca) ?? [];
  if (deriver || !algorithm || !matchesContentAddress(info)) return undefined;
  // Nix hashes a path that refers to itself with those references blanked out.
  if (references.includes(path)) return undefined;
  // Other kinds of address do not cover references, so a path of such a kind has none.
  const coversReferences = /^(text|fixed:r):sha256:/.test(ca);
  if (references.length > 0 && !coversReferences) return undefined;
  let actual: Buffer | undefined = narSha256;
  if (!recursive) actual = await hasher.hashFile(path, algorithm);
  else if (algorithm !== "sha256") actual = await hasher.hashNar(path, algorithm);
  if (actual && nix32(actual) === expected) return { verdict: "source" };
  return { verdict: "mismatch", reason: "its contents do not match its content address" };
}

async function checkProvenance(
  local: MeasuredPath,
  registeredHash: string,
  options: VerifyOptions,
): Promise<Finding> {
  const file = await fetchEnvelopes(local, registeredHash, options);
  if (!file) return { verdict: "missing", reason: "the cache has no provenance for it" };
  const lines = file.toString().trim().split("\n", MAX_ENVELOPES);
  const findings = lines.map((line) => checkEnvelope(line, local, options));
  return (
    findings.find(({ verdict }) => verdict === "verified") ??
    findings.find(({ verdict }) => verdict === "mismatch") ??
    (findings[0] as Finding)
  );
}

/**
 * Envelopes are filed under a NAR hash, so changed contents would merely seem to have none. The
 * hashes that the local store and the cache have on record lead to what was really built.
 */
async function fetchEnvelopes(
  { path, narHash }: MeasuredPath,
  registeredHash: string,
  { cache, signal }: VerifyOptions,
): Promise<Buffer | undefined> {
  const tried = new Set<string>();
  const fetch = async (hash: string | undefined): Promise<Buffer | undefined> => {
    const hex = hash && narDigest(hash).toString("hex");
    if (!hex || tried.has(hex)) return undefined;
    tried.add(hex);
    return cache.get(cacheKeyOf(path, hex), signal);
  };
  const found = (await fetch(narHash)) ?? (await fetch(registeredHash));
  if (found) return found;
  const narinfo = await cache.get(`${pathHashOf(path)}.narinfo`, signal);
  return fetch(NARINFO_HASH.exec(narinfo?.toString() ?? "")?.[1]);
}

function checkEnvelope(text: string, local: MeasuredPath, options: VerifyOptions): Finding {
  const opened = openEnvelope(text, options.keys);
  if (!opened.signed) return { verdict: "bad-signature", reason: opened.reason };
  const build = checkStatement(opened.payload, local, options.builderId);
  if (typeof build === "string") return { verdict: "mismatch", reason: build };
  return { verdict: "verified", key: opened.keyName, build };
}
