import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { CHECK_SYSTEM } from "../build-hook/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";
import { HOOK, ignoresSystemFile } from "./commands/setup.ts";
import { nixVersion } from "./installed-nix.ts";

const TIMEOUT_MS = 45_000;

export interface HookCheck {
  readonly path: string;
  readonly nixVersion: string | undefined;
  readonly inUse: boolean;
  readonly relay: "native" | "node";
  readonly advice: readonly string[];
}

/** Settings can mislead, above all behind a daemon. So this has Nix offer a build that nobody can do, and sees who answers. */
export function checkHook(): HookCheck {
  const version = nixVersion();
  // A hook that has to start the scheduler always does so through Node.
  const first = version ? offerImpossibleBuild() : "";
  const said = first.includes("the node relay") ? offerImpossibleBuild() : first;
  const answered = /drover: .* the (native|node) relay/.exec(said)?.[1];
  const compiled = existsSync(join(PACKAGE_DIR, "build/drover-relay")) && process.env.DROVER_RELAY !== "node";
  const relay = (answered ? answered === "native" : compiled) ? "native" : "node";

  const advice: string[] = [];
  if (!version) advice.push("No Nix is on the PATH.");
  else if (!answered) {
    const trap = ignoresSystemFile(version) ? ` Nix ${version.text} ignores build-hook in the system's nix.conf.` : "";
    advice.push(
      /drover: (.*)/.exec(said)?.[1] ?? `Run "drover setup" for the lines that make Nix use the hook.${trap}`,
    );
  }
  if (relay === "node")
    advice.push(
      `For the fast relay, install a C compiler and run: node ${join(PACKAGE_DIR, "scripts/build-relay.js")}`,
    );
  return { path: HOOK, nixVersion: version?.text, inUse: answered !== undefined, relay, advice };
}

function offerImpossibleBuild(): string {
  const expression = `derivation { name = "drover-check"; system = "${CHECK_SYSTEM}"; builder = "/none"; }`;
  const args = ["--no-out-link", "--option", "substitute", "false", "-E", expression];
  return spawnSync("nix-build", args, { encoding: "utf8", timeout: TIMEOUT_MS }).stderr ?? "";
}
