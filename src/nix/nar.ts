import { WireError, type WireReader } from "./wire/read.ts";
import { padding } from "./wire/write.ts";

/** PATH_MAX: the longest token but file contents is a symlink's target. */
const MAX_TOKEN = 4096;
/** A deeper tree has paths longer than PATH_MAX. */
const MAX_DEPTH = 2048;

/** The grammar asks for bytes with a positive number and skips bytes with a negative one. */
type Grammar<T> = Generator<number, T, Buffer>;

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
  readonly #grammar = archive();
  #skipping = true;
  #parts: Buffer[] = [];

  /** Returns how many bytes of the chunk belong to the NAR. */
  feed(chunk: Buffer): number {
    let used = 0;
    while (!this.done && (this.wanted === 0 || used < chunk.length)) {
      const length = Math.min(this.wanted, chunk.length - used);
      if (!this.#skipping) this.#parts.push(chunk.subarray(used, used + length));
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
    if (step.done) this.done = true;
    else [this.wanted, this.#skipping] = [Math.abs(step.value), step.value < 0];
  }
}

function* archive(): Grammar<void> {
  yield* expect("nix-archive-1");
  // For each open directory, the name of its latest entry.
  const open: string[] = [];
  do {
    yield* expect("(", "type");
    const type = yield* token();
    if (type === "directory") open.push("");
    else {
      yield* leaf(type);
      if (open.length > 0) yield* expect(")");
    }
    if (open.length > MAX_DEPTH) throw malformed("directories nested too deeply");
    yield* nextEntry(open);
  } while (open.length > 0);
}

function* leaf(type: string): Grammar<void> {
  if (type === "symlink") {
    yield* expect("target");
    yield* token();
  } else if (type === "regular") {
    const tag = yield* token();
    if (tag === "executable") yield* expect("", "contents");
    else if (tag !== "contents") throw malformed("a file without contents");
    const size = yield* number();
    yield -(size + padding(size));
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
