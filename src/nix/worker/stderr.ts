import { ResultType } from "../activity.ts";
import { type Connection, StoreError } from "../connection.ts";
import type { BuildLog } from "../store.ts";
import { WireError, type WireReader } from "../wire/read.ts";
import { Stderr } from "./protocol.ts";

const NEWLINE = Buffer.from("\n");
const MAX_FIELDS = 64;
/** Nix's note on `--keep-failed`: the one message of a builder's Nix that belongs in the log. */
const KEPT_DIRECTORY = /keeping build directory/;

/** Consumes the stream that comes before a reply, and throws if it ends in an error. */
export async function readStderr({ reader, peer }: Connection, log?: BuildLog): Promise<void> {
  for (;;) {
    const tag = await reader.u64();
    switch (tag) {
      case Stderr.Last:
        return;
      case Stderr.Error:
        throw new StoreError(peer, "refused", await readError(reader));
      case Stderr.Next: {
        const text = await reader.bytes();
        if (KEPT_DIRECTORY.test(text.toString())) await log?.write(text);
        break;
      }
      case Stderr.Start:
        await reader.exactly(3 * 8); // id, level, type
        await reader.bytes();
        await readFields(reader);
        await reader.bigU64(); // parent
        break;
      case Stderr.Stop:
        await reader.bigU64();
        break;
      case Stderr.Result: {
        await reader.bigU64();
        const type = await reader.u64();
        const [text] = await readFields(reader);
        if (text && type === ResultType.BuildLogLine) await log?.write(Buffer.concat([text, NEWLINE]));
        if (text && type === ResultType.SetPhase) log?.phase(text.toString());
        break;
      }
      default:
        throw new WireError(`unknown message 0x${tag.toString(16)}`);
    }
  }
}

/** Consumes an activity's fields, and keeps only the strings. */
function readFields(reader: WireReader): Promise<(Buffer | undefined)[]> {
  return reader.list(async () => {
    if (await reader.bool()) return reader.bytes();
    await reader.bigU64();
    return undefined;
  }, MAX_FIELDS);
}

async function readError(reader: WireReader): Promise<string> {
  await reader.bytes(); // type
  await reader.u64(); // level
  await reader.bytes(); // name
  const text = await reader.text();
  await reader.u64(); // position
  await reader.list(async () => {
    await reader.u64(); // position of a trace
    await reader.bytes();
  });
  return text;
}
