import { WireError, type WireReader } from "./wire/read.ts";

/** A full, well-formed store path, such as `/nix/store/<hash>-hello`. */
export type StorePath = string & { readonly brand: unique symbol };

const STORE_PATH = /^(?:\/(?!\.\.?\/)[^/\0]+)+\/[0-9a-df-np-sv-z]{32}-[A-Za-z0-9+._?=-]{1,211}$/;
/** An entry of a store's directory. Nix keeps its locks there, so none that ends so is counted. */
export const PATH_NAME = /^[0-9a-df-np-sv-z]{32}-[\w+.?=-]{1,211}(?<!\.lock)$/;
const MAX_PATH = 4096;
const HASH_LENGTH = 32;
const NIX32 = "0123456789abcdfghijklmnpqrsvwxyz";

export function parseStorePath(text: string): StorePath {
  if (!STORE_PATH.test(text))
    throw new WireError(`${JSON.stringify(text.slice(0, 200))} is not a store path`);
  return text as StorePath;
}

export async function readPath(reader: WireReader): Promise<StorePath> {
  return parseStorePath(await reader.text(MAX_PATH));
}

/** Consumes a path, where the empty string stands for none. */
export async function readOptionalPath(reader: WireReader): Promise<StorePath | undefined> {
  const text = await reader.text(MAX_PATH);
  return text === "" ? undefined : parseStorePath(text);
}

export function readPaths(reader: WireReader): Promise<StorePath[]> {
  return reader.list(() => readPath(reader));
}

/** The logical store directory of a Nix that runs with this environment. */
export function storeDirFromEnv(env: NodeJS.ProcessEnv = process.env): string {
  return env.NIX_STORE_DIR ?? "/nix/store";
}

export function storeDirOf(path: StorePath): string {
  return path.slice(0, path.lastIndexOf("/"));
}

export function baseNameOf(path: StorePath): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** The part after the hash. */
export function nameOf(path: StorePath): string {
  return baseNameOf(path).slice(HASH_LENGTH + 1);
}

/** Nix's base 32: the bytes as one little-endian number, most significant digit first. */
export function nix32(bytes: Uint8Array): string {
  const number = BigInt(`0x0${Buffer.from(bytes).reverse().toString("hex")}`);
  const digits = number.toString(32).padStart(Math.ceil((bytes.length * 8) / 5), "0");
  return digits.replace(/./g, (digit) => NIX32.charAt(Number.parseInt(digit, 32)));
}

export function fromNix32(digits: string): Buffer {
  const number = [...digits].reduce((sum, digit) => sum * 32n + BigInt(NIX32.indexOf(digit)), 0n);
  return Buffer.from(
    number.toString(16).padStart(Math.floor((digits.length * 5) / 8) * 2, "0"),
    "hex",
  ).reverse();
}
