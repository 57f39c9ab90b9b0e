import { nix32, parseStorePath, readPaths, type StorePath } from "./store-path.ts";
import { WireError, type WireReader } from "./wire/read.ts";
import { list, message, str, strings } from "./wire/write.ts";

/** Raw bytes, one per character (Latin-1). A derivation's strings need not be UTF-8. */
export type ByteString = string;

export interface DerivationOutput {
  readonly name: string;
  /** Unknown until it is built, for a floating content-addressed output. */
  readonly path: StorePath | undefined;
  readonly hashAlgorithm: string;
  readonly hash: string;
}

/** A derivation as it travels to a builder: its inputs are plain paths. */
export interface BasicDerivation {
  readonly outputs: readonly DerivationOutput[];
  readonly inputs: readonly StorePath[];
  readonly system: ByteString;
  readonly builder: ByteString;
  readonly args: readonly ByteString[];
  /** Names with their values, sorted by name. */
  readonly env: readonly (readonly [ByteString, ByteString])[];
}

export interface Derivation extends BasicDerivation {
  /** With the outputs that it uses of each. */
  readonly inputDerivations: ReadonlyMap<StorePath, readonly string[]>;
  /** Whether it uses outputs of derivations that are themselves outputs. Those are not listed. */
  readonly dynamic: boolean;
}

type Term = string | Term[];

/** All the strings of a derivation that a client sends. */
const MAX_DERIVATION_BYTES = 64 * 1024 * 1024;
const UNESCAPED: Record<string, string> = { n: "\n", r: "\r", t: "\t" };

/** Reads the ATerm text of a .drv file. */
export function parseDerivation(file: Buffer): Derivation {
  const text = file.toString("latin1");
  const head = /^(Derive|DrvWithVersion)(?=\()/.exec(text)?.[0];
  if (!head) throw malformed();
  const terms = asList(parseTerm(text, head.length));
  const [outputs, inputDrvs, inputSrcs, system, builder, args, env] =
    head === "Derive" ? terms : terms.slice(1);
  return {
    outputs: asList(outputs).map((output) => parseOutput(asStrings(output))),
    inputDerivations: new Map(asList(inputDrvs).map((input) => parseInput(asList(input)))),
    dynamic: head !== "Derive",
    inputs: asStrings(inputSrcs).map(parseStorePath),
    system: asString(system),
    builder: asString(builder),
    args: asStrings(args),
    env: asList(env).map((pair) => [asString(asList(pair)[0]), asString(asList(pair)[1])]),
  };
}

function parseOutput([
  name = "",
  path,
  hashAlgorithm = "",
  hash = "",
]: readonly string[]): DerivationOutput {
  return { name, path: path ? parseStorePath(path) : undefined, hashAlgorithm, hash };
}

function parseInput([path, outputs]: Term[]): [StorePath, string[]] {
  // The dynamic form nests its list of outputs.
  const [first] = asList(outputs);
  return [parseStorePath(asString(path)), asStrings(Array.isArray(first) ? first : outputs)];
}

/** A graph has tens of thousands of these files, so this uses few regular expressions. */
function parseTerm(text: string, start: number): Term | undefined {
  const top: Term[] = [];
  const parents: Term[][] = [];
  let current = top;
  let backslash = text.indexOf("\\", start);
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      let end = text.indexOf('"', at + 1);
      const escaped = backslash >= 0 && backslash < end;
      for (; backslash >= 0 && backslash < end; backslash = text.indexOf("\\", backslash + 2)) {
        if (backslash + 1 === end) end = text.indexOf('"', end + 1);
      }
      if (end < 0) throw malformed();
      const raw = text.slice(at + 1, end);
      current.push(escaped ? raw.replace(/\\(.)/gs, (_, c: string) => UNESCAPED[c] ?? c) : raw);
      at = end;
    } else if (character === "(" || character === "[") {
      const inner: Term[] = [];
      current.push(inner);
      parents.push(current);
      current = inner;
    } else if (character === ")" || character === "]") {
      current = parents.pop() as Term[];
      if (!current) throw malformed();
    } else if (character !== ",") throw malformed();
  }
  return parents.length === 0 && top.length === 1 ? top[0] : undefined;
}

function asList(term: Term | undefined): Term[] {
  if (!Array.isArray(term)) throw malformed();
  return term;
}

function asString(term: Term | undefined): string {
  if (typeof term !== "string") throw malformed();
  return term;
}

function asStrings(term: Term | undefined): string[] {
  return asList(term).map(asString);
}

function malformed(): WireError {
  return new WireError("not a derivation");
}

export function outputFields({ name, path, hashAlgorithm, hash }: DerivationOutput): string[] {
  return [name, path ?? "", hashAlgorithm, hash];
}

/** The layout that BuildDerivation takes in both protocols. */
export function encodeDerivation(derivation: BasicDerivation): Buffer {
  const raw = (bytes: ByteString): Buffer => str(bytes, "latin1");
  return message(
    list(derivation.outputs, (output) =>
      message(...outputFields(output).map((field) => str(field))),
    ),
    strings(derivation.inputs),
    raw(derivation.system),
    raw(derivation.builder),
    list(derivation.args, raw),
    list(derivation.env, ([name, value]) => message(raw(name), raw(value))),
  );
}

/** The inverse of `encodeDerivation`. */
export async function readDerivation(reader: WireReader): Promise<BasicDerivation> {
  let left = MAX_DERIVATION_BYTES;
  const raw = async (): Promise<ByteString> => {
    const bytes = await reader.bytes(left);
    left -= bytes.length;
    return bytes.toString("latin1");
  };
  return {
    outputs: await reader.list(async () =>
      parseOutput([await raw(), await raw(), await raw(), await raw()]),
    ),
    inputs: await readPaths(reader),
    system: await raw(),
    builder: await raw(),
    args: await reader.list(raw),
    env: await reader.list(
      async (): Promise<[ByteString, ByteString]> => [await raw(), await raw()],
    ),
  };
}

/** The content address that a fixed output must have, or nothing for any other kind. */
export function fixedContentAddress({
  path,
  hashAlgorithm,
  hash,
}: DerivationOutput): string | undefined {
  if (!path || !hash) return undefined;
  const prefix = hashAlgorithm.startsWith("text:") ? "" : "fixed:";
  return `${prefix}${hashAlgorithm}:${nix32(Buffer.from(hash, "hex"))}`;
}

/** An impure derivation is built again each time that it is asked for. */
export function isImpure({ outputs }: BasicDerivation): boolean {
  return outputs.some(({ hash }) => hash === "impure");
}
