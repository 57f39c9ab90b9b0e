import type { LogEvent } from "../../nix/index.ts";
import { ActivityType, ResultType, Verbosity } from "../../nix/index.ts";
import { buildName, printable } from "../../scheduler/index.ts";
import type { LogEncoding } from "../worker-log-writer.ts";

/** Writes events as Nix does without a terminal. Logs are `plain`, `named` by build, or `none`. */
export function textLog(logs: "plain" | "named" | "none"): LogEncoding {
  const names = new Map<number, string>();
  const lineOf = (event: LogEvent): string | undefined => {
    switch (event.action) {
      case "msg":
        return event.level <= Verbosity.Info ? event.msg : undefined;
      case "start":
        if (event.type === ActivityType.Build) names.set(event.id, buildName(`${event.fields[0]}`));
        return event.level <= Verbosity.Info && event.text ? `${event.text}...` : undefined;
      case "stop":
        return void names.delete(event.id);
      case "result":
        if (event.type !== ResultType.BuildLogLine || logs === "none") return undefined;
        return `${logs === "named" ? `${names.get(event.id)}> ` : ""}${event.fields[0]}`;
    }
  };
  const encode = (event: LogEvent): Buffer => {
    const line = lineOf(event);
    return Buffer.from(line === undefined ? "" : `${printable(line)}\n`);
  };
  return { fd: 2, encode };
}

/** Nix's `--log-format internal-json`. */
export const JSON_LOG: LogEncoding = {
  fd: 2,
  encode(event) {
    const parent = event.action === "start" ? { parent: 0 } : {};
    return Buffer.from(`@nix ${JSON.stringify({ ...event, ...parent })}\n`);
  },
};
