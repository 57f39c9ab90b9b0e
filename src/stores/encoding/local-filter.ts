import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Readable, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import type { LinkCodec } from "./scripts.ts";
import { filterScript } from "./scripts.ts";

/** This host's end of an encoded copy. Its output ends early if anything goes wrong. */
export interface LocalFilter {
  readonly input: Writable;
  readonly output: Readable;
  close(): void;
}

/** A trial run could fail for a passing reason. */
export function isOnPath(program: string): boolean {
  const directories = process.env.PATH?.split(":") ?? [];
  return directories.some((directory) => existsSync(join(directory, program)));
}

export function startFilter(
  mode: "encode" | "decode",
  codec: LinkCodec,
  base: AsyncIterable<Buffer> | undefined,
): LocalFilter {
  const child = spawn("/bin/sh", ["-c", filterScript(mode, codec, base && "cat <&7")], {
    stdio: [
      "pipe",
      "pipe",
      "ignore",
      "ignore",
      "ignore",
      "ignore",
      "ignore",
      base ? "pipe" : "ignore",
    ],
    cwd: "/",
  }).on("error", () => {});
  const { stdin: input, stdout: output } = child;
  if (!input || !output) throw new Error("cannot start /bin/sh");
  const streams = child.stdio as readonly (Readable | Writable | null)[];
  // Each of its programs ends when it finds its input or its output closed.
  const close = (): void => {
    for (const stream of streams) stream?.destroy();
  };
  for (const stream of streams) stream?.on("error", () => {});
  if (base) pipeline(base, streams[7] as Writable).catch(close);
  return { input, output, close };
}
