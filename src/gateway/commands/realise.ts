import type { DerivedPath } from "../../nix/index.ts";
import { parseDerivedPath, Verbosity } from "../../nix/index.ts";
import { printable } from "../../scheduler/index.ts";
import { exitCodeOf, failureAmong } from "../build-replies.ts";
import { missingPaths } from "../derivation-queries.ts";
import type { GatewaySession } from "../gateway-session.ts";
import { followGraph } from "../worker-builds.ts";
import { ActivityStream } from "../worker-log-writer.ts";
import type { NixArguments } from "./nix-flags.ts";
import { quoted } from "./nix-flags.ts";
import { JSON_LOG, textLog } from "./text-log.ts";

/** Answers `nix build` or `nix-store --realise` of store paths, and returns the exit code. */
export async function realise(
  session: GatewaySession,
  program: "nix" | "nix-store",
  { operands, flags }: NixArguments,
): Promise<number> {
  const has = (...names: string[]): boolean => names.some((name) => flags.has(name));
  const targets = operands.map((operand) => targetOf(operand, program));
  if (targets.length === 0) throw new Error("name the .drv files to build, after copying them in");
  const ofNixStore = has("-Q", "--no-build-output") ? "none" : "plain";
  const ofNix = has("-L", "--print-build-logs") ? "named" : "none";
  const stream = new ActivityStream(
    session.link,
    flags.get("--log-format") === "internal-json"
      ? JSON_LOG
      : textLog(program === "nix" ? ofNix : ofNixStore),
  );
  const say = (level: number, msg: string): void => stream.report({ action: "msg", level, msg });
  if (has("--dry-run")) {
    const { willBuild, willSubstitute } = await missingPaths(session, targets);
    const lists = {
      "derivations will be built": willBuild,
      "paths will be fetched": willSubstitute,
    };
    for (const [what, paths] of Object.entries(lists))
      if (paths.length > 0) say(Verbosity.Info, [`these ${what}:`, ...paths].join("\n  "));
    return 0;
  }
  const results = await followGraph(session, targets, has("--check", "--rebuild"), stream);
  const failure = failureAmong(results);
  if (failure) {
    say(Verbosity.Error, `error: drover: ${printable(failure.message)}`);
    return program === "nix" ? 1 : exitCodeOf(failure);
  }
  const built = targets.map(({ text, path, outputs }) => {
    const byId = [...(results.get(text)?.outputs ?? [])];
    const byName = byId.map(([id, output]) => [id.slice(id.indexOf("!") + 1), output] as const);
    return outputs ? { drvPath: path, outputs: Object.fromEntries(byName) } : path;
  });
  const paths = built.flatMap((each) =>
    typeof each === "string" ? each : Object.values(each.outputs),
  );
  const printsPaths = program === "nix-store" || has("--print-out-paths");
  const lines = [...(has("--json") ? [JSON.stringify(built)] : []), ...(printsPaths ? paths : [])];
  await session.link.send(Buffer.from(lines.map((line) => `${line}\n`).join("")));
  return 0;
}

/** To `nix-store`, a .drv alone stands for all its outputs. */
function targetOf(operand: string, program: string): DerivedPath {
  if (!operand.startsWith("/"))
    throw new Error(
      `${quoted(operand)} is not a store path, and the farm evaluates nothing. ` +
        'Run "nix build --store ssh-ng://FARM --eval-store auto" on your own machine',
    );
  const all = program === "nix-store" && operand.endsWith(".drv") ? "!*" : "";
  return parseDerivedPath(operand.replaceAll("^", "!") + all);
}
