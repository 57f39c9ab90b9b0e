// Deployment tools copy a .drv to a host, and then run a few commands there over plain SSH. The
// gateway recognises those commands and answers them itself. It runs no program for them.

import { basename } from "node:path";
import { parseStorePath } from "../../nix/index.ts";
import { CLIENT_COMMANDS } from "../../relay/index.ts";
import { CancelledByOperator } from "../../scheduler/index.ts";
import type { GatewaySession } from "../gateway-session.ts";
import type { NixArguments } from "./nix-flags.ts";
import { parseNixArguments, quoted } from "./nix-flags.ts";
import { realise } from "./realise.ts";
import { showConfig } from "./show-config.ts";

/** nixos-rebuild makes a directory for a GC root. This one is never made, and nor is the root. */
const TEMPORARY_DIRECTORY = "/tmp/drover-gateway.unused";
/** Tools put these before a command, to choose its user or its environment. */
const WRAPPER = /^((\S*\/)?(env|sudo|doas|sh)|\w+=.*)$/s;
const PROGRAMS = ["nix", "nix-store", "mktemp", "readlink", "rm", "pkill"];

const TAKEN = `This account runs no programs, and evaluates nothing. It takes:
  Nix's ssh-ng:// and ssh:// protocols, as with --store ssh-ng://FARM or in the builders setting
  ${CLIENT_COMMANDS.join(", ")}; each has --help
  nix build 'DRV^*', nix-store --realise DRV, nix log DRV and nix config show`;

/** A client's command line, without its wrappers. `program` is absent if it has no known one. */
export interface CommandLine extends NixArguments {
  readonly program: string | undefined;
  readonly words: readonly string[];
}

export function parseCommandLine(words: readonly string[]): CommandLine {
  const isKnown = (word: string): boolean => PROGRAMS.includes(basename(word));
  const start = WRAPPER.test(words[0] ?? "") ? Math.max(0, words.findIndex(isKnown)) : 0;
  const [first = "", ...rest] = words.slice(start);
  const program = isKnown(first) ? basename(first) : undefined;
  return { program, words, ...parseNixArguments(program?.startsWith("nix") ? rest : []) };
}

/** Returns the exit code, and throws for a command that is not taken. */
export async function answerCommand(session: GatewaySession, line: CommandLine): Promise<number> {
  const { program, words, flags, unknownFlags, operands } = line;
  const [verb, ...rest] = operands;
  const last = words.at(-1) ?? "";
  const print = async (text: string): Promise<number> => {
    await session.link.send(Buffer.from(text));
    return 0;
  };
  const realises = ["-r", "--realise", "--realize"].some((flag) => flags.has(flag));
  if (program === "nix" ? verb === "build" : realises) {
    if (unknownFlags[0]) throw new Error(`the farm does not take ${quoted(unknownFlags[0])}`);
    return program === "nix"
      ? realise(session, "nix", { ...line, operands: rest })
      : realise(session, "nix-store", line);
  }
  if (program === "nix" && (verb === "show-config" || (verb === "config" && rest[0] === "show")))
    return print(showConfig(session.deps, rest.at(verb === "config" ? 1 : 0), flags.has("--json")));
  if (program === "nix-store" && flags.has("--dump") && verb) {
    for await (const chunk of await session.narOf(parseStorePath(verb)))
      await session.link.send(chunk);
    return 0;
  }
  if (program === "mktemp" && words.includes("-d")) return print(`${TEMPORARY_DIRECTORY}\n`);
  if (program === "rm" && last === TEMPORARY_DIRECTORY) return 0;
  if (program === "readlink" && last.startsWith(`${session.store.options.storeDir}/`))
    return (await session.valid([parseStorePath(last)])).length > 0 ? print(`${last}\n`) : 1;
  if (program === "pkill") return interrupt(session, last.replaceAll("\\", ""));
  const refused = words.length > 0 ? `${quoted(words.join(" "))} is refused. ` : "";
  throw new Error(refused + TAKEN);
}

/** On Ctrl-C, nixos-rebuild names its own build command to pkill, as an escaped pattern. */
function interrupt({ graphs, client }: GatewaySession, command: string): number {
  const named = graphs
    .live()
    .filter((graph) => graph.client === client && graph.status().followers <= 1)
    .filter(({ targets }) => targets.every(({ path }) => command.includes(path)));
  for (const graph of named) graph.cancel(new CancelledByOperator(client.name, "interrupted"));
  return named.length > 0 ? 0 : 1;
}
