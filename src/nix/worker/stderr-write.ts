import { type LogEvent, Verbosity } from "../activity.ts";
import { list, message, str, u64 } from "../wire/write.ts";
import { Stderr } from "./protocol.ts";

/** One entry of the stream that comes before a reply. */
export function encodeLogEvent(event: LogEvent): Buffer {
  switch (event.action) {
    case "msg":
      return message(u64(Stderr.Next), str(`${event.msg}\n`));
    case "start": {
      const noParent = u64(0);
      return message(
        ...[Stderr.Start, event.id, event.level, event.type].map(u64),
        str(event.text),
        encodeFields(event.fields),
        noParent,
      );
    }
    case "result":
      return message(...[Stderr.Result, event.id, event.type].map(u64), encodeFields(event.fields));
    case "stop":
      return message(u64(Stderr.Stop), u64(event.id));
  }
}

/** Ends that stream in place of a reply. */
export function encodeError(text: string): Buffer {
  const [noPosition, noTraces] = [u64(0), u64(0)];
  return message(
    u64(Stderr.Error),
    str("Error"),
    u64(Verbosity.Error),
    str("Error"),
    str(text),
    noPosition,
    noTraces,
  );
}

function encodeFields(fields: readonly (string | number)[]): Buffer {
  return list(fields, (field) =>
    typeof field === "string" ? message(u64(1), str(field)) : message(u64(0), u64(field)),
  );
}
