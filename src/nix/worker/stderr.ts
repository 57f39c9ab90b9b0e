import { type Fields, ResultType, Verbosity } from "../activity.ts";
import { type Connection, StoreError } from "../connection.ts";
import { nixSays } from "../messages.ts";
import type { BuildLog } from "../store.ts";
import { WireError, type WireReader } from "../wire/read.ts";
import { Stderr } from "./protocol.ts";

const NEWLINE = Buffer.from("\n");
const MAX_FIELDS = 64;

/** Consumes the stream that comes before a reply, and throws if it ends in an error. */
export async function readStderr(
  { reader, peer }: Connection,
  log: Partial<BuildLog> = {},
): Promise<void> {
  // Lines that arrive together are written together, once the reader has to wait for more.
  const lines: Buffer[] = [];
  const flush = (): void => void (lines.length > 0 && log.write?.(Buffer.concat(lines.splice(0))));
  for (;;) {
    const tag = await reader.u64();
    if (tag !== Stderr.Result) flush();
    switch (tag) {
      case Stderr.Last:
        return;
      case Stderr.Error:
        throw new StoreError(peer, "refused", await readError(reader));
      case Stderr.Next: {
        const text = await reader.bytes();
        // This is the one message of a builder's Nix that belongs in the build log.
        if (nixSays("keptBuildDirectory", text)) log.write?.(text);
        else log.event?.({ action: "msg", level: Verbosity.Warn, msg: text.toString().trimEnd() });
        break;
      }
      case Stderr.Start: {
        const id = await readActivityId(reader);
        const level = await reader.u64();
        const type = await reader.u64();
        const text = await reader.text();
        const fields = decoded(await readFields(reader));
        await reader.bigU64(); // parent
        log.event?.({ action: "start", id, level, type, text, fields });
        break;
      }
      case Stderr.Stop: {
        const id = await readActivityId(reader);
        log.event?.({ action: "stop", id });
        break;
      }
      case Stderr.Result: {
        const id = await readActivityId(reader);
        const type = await reader.u64();
        const fields = await readFields(reader);
        const text = fields.find(Buffer.isBuffer);
        if (text && type === ResultType.BuildLogLine) {
          if (lines.length === 0) process.nextTick(flush);
          lines.push(text, NEWLINE);
          break;
        }
        flush();
        if (text && type === ResultType.SetPhase) log.phase?.(text.toString());
        else log.event?.({ action: "result", id, type, fields: decoded(fields) });
        break;
      }
      default:
        throw new WireError(`unknown message 0x${tag.toString(16)}`);
    }
  }
}

/**
 * An id is a process id shifted by 32 bits, plus a counter. Its lower 53 bits fit a number and tell
 * activities apart.
 */
async function readActivityId(reader: WireReader): Promise<number> {
  return Number(BigInt.asUintN(53, await reader.bigU64()));
}

function readFields(reader: WireReader): Promise<(Buffer | number)[]> {
  const readField = async (): Promise<Buffer | number> =>
    (await reader.bool())
      ? reader.bytes()
      : Math.min(Number(await reader.bigU64()), Number.MAX_SAFE_INTEGER);
  return reader.list(readField, MAX_FIELDS);
}

function decoded(fields: readonly (Buffer | number)[]): Fields {
  return fields.map((field) => (typeof field === "number" ? field : field.toString()));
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
