import { WireError, type WireReader } from "./wire/read.ts";
import { padding } from "./wire/write.ts";

/** PATH_MAX: the longest token but file contents is a symlink's target. */
const MAX_TOKEN = 4096;
/** A deeper tree has paths longer than PATH_MAX. */
const MAX_DEPTH = 2048;

/** It asks for bytes with a positive number, and passes over a file's contents with a negative. */
type Grammar<T> = Generator<number, T, Buffer>;

export type NarNode =
  | { readonly type: "directory" }
  | { readonly type: "symlink"; readonly target: string }
  | { readonly type: "regular"; readonly executable: boolean };

export interface NarVisitor {
  /** `names` lead to it from the root. They are Latin-1, a character per byte. */
  node(names: readonly string[], node: NarNode): void;
  /** The next bytes of the latest regular file. */
  contents(chunk: Buffer): void;
}

/** Consumes a whole NAR, and tells the visitor what is in it. */
export async function visitNar(nar: AsyncIterable<Buffer>, visitor: NarVisitor): Promise<void> {
  const scanner = new Scanner(visitor);
  for await (const chunk of nar)
    if (scanner.feed(chunk) < chunk.length) throw new WireError("a NAR goes on after its end");
  if (!scanner.done) throw new WireError("a NAR ends early");
}

/**
 * Passes on one NAR of exactly `narSize` bytes as it arrives. The wire does not mark a NAR's end,
 * so following its structure is what tells a short one from a slow peer. The last chunk is passed
 * on only if the whole is well-formed.
 */
export async function* readNar(reader: WireReader, narSize: number): AsyncGenerator<Buffer> {
  const scanner = new Scanner();
  for (let left = narSize; left > 0; ) {
    const chunk = await reader.some(left);
    left -= chunk.length;
    const used = scanner.feed(chunk);
    if (scanner.done && (left > 0 || used < chunk.length))
      throw new WireError("a NAR is shorter than announced");
    if (!scanner.done && scanner.wanted > left)
      throw new WireError("a NAR is longer than announced");
    yield chunk;
  }
  if (!scanner.done) throw new WireError("a NAR is empty");
}

/** Drives the grammar without awaiting, because a NAR of small files is mostly tokens. */
class Scanner {
  done = false;
  /** Bytes still needed for the current step. */
  wanted = 0;
  readonly #grammar: Grammar<void>;
  #skipping = true;
  #parts: Buffer[] = [];

  constructor(readonly visitor?: NarVisitor) {
    this.#grammar = archive(visitor);
  }

  /** Returns how many bytes of the chunk belong to the NAR. */
  feed(chunk: Buffer): number {
    let used = 0;
    while (!this.done && (this.wanted === 0 || used < chunk.length)) {
      const length = Math.min(this.wanted, chunk.length - used);
      if (!this.#skipping) this.#parts.push(chunk.subarray(used, used + length));
      else if (length > 0) this.visitor?.contents(chunk.subarray(used, used + length));
      used += length;
      this.wanted -= length;
      if (this.wanted === 0) this.#advance();
    }
    return used;
  }

  #advance(): void {
    const step = this.#grammar.next(
      this.#parts.length === 1 ? (this.#parts[0] as Buffer) : Buffer.concat(this.#parts),
    );
    this.#parts = [];
    this.done = step.done === true;
    this.wanted = Math.abs(step.value || 0);
    this.#skipping = (step.value || 0) < 0;
  }
}

function* archive(visitor: NarVisitor | undefined): Grammar<void> {
  yield* expect("nix-archive-1");
  // For each open directory, the name of its latest entry.
  const open: string[] = [];
  do {
    yield* expect("(", "type");
    const type = yield* token();
    if (type === "directory") {
      visitor?.node(open, { type });
      open.push("");
    } else {
      yield* leaf(type, open, visitor);
      if (open.length > 0) yield* expect(")");
    }
    if (open.length > MAX_DEPTH) throw malformed("directories nested too deeply");
    yield* nextEntry(open);
  } while (open.length > 0);
}

function* leaf(type: string, names: string[], visitor: NarVisitor | undefined): Grammar<void> {
  if (type === "symlink") {
    yield* expect("target");
    const target = yield* token();
    visitor?.node(names, { type, target });
  } else if (type === "regular") {
    const tag = yield* token();
    if (tag === "executable") yield* expect("", "contents");
    else if (tag !== "contents") throw malformed("a file without contents");
    const size = yield* number();
    visitor?.node(names, { type, executable: tag === "executable" });
    yield -size;
    yield padding(size);
  } else throw malformed("an unknown file type");
  yield* expect(")");
}

/** Closes finished directories, and stops in front of the next entry's node if there is one. */
function* nextEntry(open: string[]): Grammar<void> {
  for (let previous = open.pop(); previous !== undefined; previous = open.pop()) {
    const tag = yield* token();
    if (tag === "entry") {
      yield* expect("(", "name");
      const name = yield* token();
      if (name <= previous || /^\.\.?$|[/\0]/.test(name))
        throw malformed("a forbidden or unsorted file name");
      open.push(name);
      return yield* expect("node");
    }
    if (tag !== ")") throw malformed("a stray token in a directory");
    if (open.length > 0) yield* expect(")");
  }
}

function* expect(...tokens: string[]): Grammar<void> {
  for (const expected of tokens)
    if ((yield* token()) !== expected) throw malformed(`no "${expected}" where one is due`);
}

function* token(): Grammar<string> {
  const length = yield* number();
  if (length > MAX_TOKEN) throw malformed("an absurd length");
  return (yield length + padding(length)).toString("latin1", 0, length);
}

function* number(): Grammar<number> {
  const bytes = yield 8;
  return bytes.readUInt32LE(0) + bytes.readUInt32LE(4) * 2 ** 32;
}

function malformed(what: string): WireError {
  return new WireError(`a NAR is corrupt: it has ${what}`);
}
