import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { CHECK_SYSTEM } from "../build-hook/index.ts";
import { type NixVersion, nixVersion } from "../daemon/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";
import { HOOK, ignoresSystemFile, whyNoHook } from "./hook-support.ts";
import { type DaemonAccess, daemonAccess } from "./nix-daemon-access.ts";

const TIMEOUT_MS = 45_000;
/** What the versions of Nix say once every hook has declined the test build. */
const NOBODY_CAN_BUILD =
  /is required to build|required system|unable to start any build|local builds are disabled/i;

export interface HookCheck {
  readonly path: string;
  readonly nixVersion: string | undefined;
  /** Whether this user's builds call the hook, or those of nix-daemon do. */
  readonly inUse: boolean;
  readonly relay: Relay;
  readonly advice: readonly string[];
}

type Relay = "native" | "node";

/** What came of offering Nix a build that nobody can do. */
type Probe =
  | { readonly kind: "answered"; readonly relay: Relay }
  /** The hook ran, and said why it cannot work. */
  | { readonly kind: "error"; readonly message: string }
  /** Nix got as far as its hook, which is another one. */
  | { readonly kind: "other-hook" }
  | { readonly kind: "nix-failed"; readonly message: string };

/**
 * Settings can mislead, above all behind a daemon. So this has Nix offer a build that nobody can
 * do, and sees who answers.
 */
export function checkHook(settings: ReadonlyMap<string, string>): HookCheck {
  const version = nixVersion();
  const obstacle = version
    ? whyNoHook(version)
    : "No Nix is on the PATH. Note that sudo resets the PATH";
  if (!version || obstacle)
    return {
      path: HOOK,
      nixVersion: version?.text,
      inUse: false,
      relay: expectedRelay(),
      advice: [`${obstacle}.`],
    };

  const access = daemonAccess(settings);
  const own = probeHook([], process.env);
  const daemon = access.kind === "bypassed" ? probeDaemonsHook() : undefined;
  const answer = [own, daemon].find((probe) => probe?.kind === "answered");
  const relay = answer?.relay ?? expectedRelay();

  const advice = [
    daemon?.kind === "answered" && own.kind === "other-hook"
      ? "Only builds that go through nix-daemon use it, and this user's Nix opens the store " +
        `itself. For this user's builds too, put "build-hook = ${HOOK}" in ` +
        "~/.config/nix/nix.conf."
      : adviceOnOwnBuilds(own, access, version, settings),
    daemon && adviceOnDaemon(daemon, own),
    access.kind === "used" && access.otherUser
      ? "Your builds go through nix-daemon, so root logs in to the builders, with its own " +
        "keys and known_hosts. Run this check as root to test that."
      : undefined,
    relay === "node" ? relayAdvice() : undefined,
  ].filter((line) => line !== undefined);
  return { path: HOOK, nixVersion: version.text, inUse: answer !== undefined, relay, advice };
}

function adviceOnOwnBuilds(
  probe: Probe,
  access: DaemonAccess,
  version: NixVersion,
  settings: ReadonlyMap<string, string>,
): string | undefined {
  if (probe.kind === "answered") return undefined;
  if (probe.kind === "error") return probe.message;
  if (probe.kind === "nix-failed")
    return `Nix could not try a build, so mend this first: ${probe.message}`;
  const trap = ignoresSystemFile(version)
    ? ` Nix ${version.text} ignores build-hook in the system's nix.conf.`
    : "";
  if (access.kind !== "used")
    return `Run "drover setup" for the lines that make Nix use the hook.${trap}`;
  const ignored = settings.get("build-hook")?.includes("drover-hook")
    ? "Your settings name the hook, but nix-daemon takes that only from trusted-users, and " +
      "reads its own settings only when it starts."
    : "Your builds go through nix-daemon.";
  return (
    `${ignored} Run "drover setup", and have root apply the lines for nix-daemon and restart ` +
    `it.${trap}`
  );
}

function adviceOnDaemon(daemon: Probe, own: Probe): string | undefined {
  if (daemon.kind === "error") return `Under nix-daemon: ${daemon.message}`;
  if (daemon.kind === "nix-failed") return `nix-daemon could not try a build: ${daemon.message}`;
  if (daemon.kind === "answered" || own.kind === "other-hook") return undefined;
  return (
    "nix-daemon, which runs the builds of other users, does not use it. Apply the lines for " +
    'nix-daemon from "drover setup", and restart it.'
  );
}

function expectedRelay(): Relay {
  return isRelayCompiled() && process.env.DROVER_RELAY !== "node" ? "native" : "node";
}

function isRelayCompiled(): boolean {
  return existsSync(join(PACKAGE_DIR, "build/drover-relay"));
}

function relayAdvice(): string {
  return isRelayCompiled()
    ? "For the fast relay, take DROVER_RELAY out of the environment of Nix or nix-daemon, and " +
        `make sure that build-hook is ${HOOK}`
    : "For the fast relay, install a C compiler and run: node " +
        `${join(PACKAGE_DIR, "scripts/build-relay.js")}`;
}

/**
 * A trusted client passes its own `build-hook` on, which would hide the one that the daemon runs
 * for everyone else.
 */
function probeDaemonsHook(): Probe {
  const NIX_CONFIG = process.env.NIX_CONFIG?.replace(/^\s*build-hook\s*=.*$/gm, "");
  return probeHook(["--store", "daemon"], {
    ...process.env,
    NIX_CONFIG,
    NIX_USER_CONF_FILES: "/dev/null",
  });
}

function probeHook(flags: readonly string[], env: NodeJS.ProcessEnv): Probe {
  const first = offerImpossibleBuild(flags, env);
  // A hook that has to start the scheduler always does so through Node.
  return first.kind === "answered" && first.relay === "node"
    ? offerImpossibleBuild(flags, env)
    : first;
}

function offerImpossibleBuild(flags: readonly string[], env: NodeJS.ProcessEnv): Probe {
  const attributes = `name = "drover-check"; system = "${CHECK_SYSTEM}"; builder = "/none";`;
  const expression = `derivation { ${attributes} }`;
  // With no builders, Nix's own hook cannot fail on a line that only Drover reads.
  const args = [
    ...flags,
    "--no-out-link",
    "--option",
    "substitute",
    "false",
    "--builders",
    "",
    "-E",
    expression,
  ];
  const { stderr, error } = spawnSync("nix-build", args, {
    encoding: "utf8",
    timeout: TIMEOUT_MS,
    env,
  });
  const said = stripVTControlCharacters(stderr ?? "");
  const relay = /drover: .* the (native|node) relay/.exec(said)?.[1];
  if (relay) return { kind: "answered", relay: relay as Relay };
  const errorText = /(?:^|\s)drover: (.*)/.exec(said)?.[1];
  if (errorText) return { kind: "error", message: errorText };
  if (NOBODY_CAN_BUILD.test(said)) return { kind: "other-hook" };
  const message = (/error:.*/s.exec(said)?.[0] ?? error?.message ?? said)
    .replace(/\s+/g, " ")
    .trim();
  return { kind: "nix-failed", message };
}
