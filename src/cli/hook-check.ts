import { existsSync } from "node:fs";
import { join } from "node:path";
import { CHECK_SYSTEM } from "../build-hook/index.ts";
import { type NixVersion, nixVersion } from "../daemon/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";
import { HOOK, ignoresSystemFile, whyNoHook } from "./hook-support.ts";
import { daemonClient, type NixClient, nixBuild, ownClient } from "./nix-build.ts";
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

/** Whose builds call the hook: this user's own Nix, or nix-daemon where that Nix bypasses it. */
export type HookCaller = "hook" | "daemon-hook";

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
 * do, and sees who answers. Unless the hook `isNeeded`, nobody is told to set it up.
 */
export async function checkHook(
  settings: ReadonlyMap<string, string>,
  isNeeded: boolean,
): Promise<HookCheck & { readonly callers: readonly HookCaller[] }> {
  const version = nixVersion();
  const obstacle = version
    ? whyNoHook(version)
    : "No Nix is on the PATH. Note that sudo resets the PATH";
  const unused = { path: HOOK, nixVersion: version?.text, inUse: false, relay: expectedRelay() };
  if (!version || obstacle)
    return { ...unused, advice: isNeeded || !version ? [`${obstacle}.`] : [], callers: [] };

  const access = daemonAccess(settings);
  const own = await probeHook(ownClient());
  const daemon = access.kind === "bypassed" ? await probeHook(daemonClient()) : undefined;
  const answer = [own, daemon].find((probe) => probe?.kind === "answered");
  const relay = answer?.relay ?? unused.relay;

  const report = { ...unused, inUse: answer !== undefined, relay };
  const isAbsent = [own, daemon].every((probe) => !probe || probe.kind === "other-hook");
  if (isAbsent && !isNeeded && !namesHook(settings)) return { ...report, advice: [], callers: [] };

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
  const probes = { hook: own, "daemon-hook": daemon };
  const callers = (["hook", "daemon-hook"] as const).filter(
    (caller) => probes[caller]?.kind === "answered" || probes[caller]?.kind === "error",
  );
  return { ...report, advice, callers };
}

function namesHook(settings: ReadonlyMap<string, string>): boolean {
  return settings.get("build-hook")?.includes("drover-hook") ?? false;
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
  const ignored = namesHook(settings)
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

async function probeHook(client: NixClient): Promise<Probe> {
  const first = await offerImpossibleBuild(client);
  // A hook that has to start the scheduler always does so through Node.
  return first.kind === "answered" && first.relay === "node" ? offerImpossibleBuild(client) : first;
}

async function offerImpossibleBuild(client: NixClient): Promise<Probe> {
  const attributes = `name = "drover-check"; system = "${CHECK_SYSTEM}"; builder = "/none";`;
  // With no builders, Nix's own hook cannot fail on a line that only Drover reads.
  const flags = ["--builders", ""];
  const { said, error } = await nixBuild(client, `derivation { ${attributes} }`, flags, TIMEOUT_MS);
  const relay = /drover: .* the (native|node) relay/.exec(said)?.[1];
  if (relay) return { kind: "answered", relay: relay as Relay };
  const errorText = /(?:^|\s)drover: (.*)/.exec(said)?.[1];
  if (errorText) return { kind: "error", message: errorText };
  if (NOBODY_CAN_BUILD.test(said)) return { kind: "other-hook" };
  return { kind: "nix-failed", message: error };
}
