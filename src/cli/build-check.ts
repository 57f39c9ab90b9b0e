import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { ask, rootsSchedulerHint } from "../daemon/index.ts";
import type { Capabilities } from "../machines/index.ts";
import type { Pool } from "../provisioner/index.ts";
import { PACKAGE_DIR, SYSTEM_SOCKET, socketPath } from "../relay/index.ts";
import type { HookCaller } from "./hook-check.ts";
import { daemonClient, type NixClient, nixBuild, ownClient } from "./nix-build.ts";
import { LAUNCHD_JOB } from "./setup/launchd.ts";
import { SYSTEMD_UNIT } from "./setup/systemd.ts";

/** A busy farm may keep the build waiting for a slot, and a pool's boot time is added to this. */
const TIMEOUT_MS = 5 * 60_000;

type Way = HookCaller | "gateway";

/** What came of one trivial build. */
export interface BuildCheck {
  readonly way: Way;
  readonly ok: boolean;
  /** The machine that built it, if the scheduler may be asked. */
  readonly machine: string | undefined;
  readonly error: string | undefined;
}

export interface BuildCheckPlan {
  readonly ways: readonly Way[];
  /** The value of `--builders`. */
  readonly builders: string | undefined;
  /** Those that have passed their check. */
  readonly machines: readonly Capabilities[];
  readonly pools: readonly Pool[];
}

/**
 * Why a build would prove nothing about the service, if so. To be asked before any hook has run,
 * since a hook starts a scheduler of its own when the service is down.
 */
export async function serviceProblem(gateway: boolean): Promise<string | undefined> {
  const isInstalled =
    socketPath() === SYSTEM_SOCKET && [SYSTEMD_UNIT, LAUNCHD_JOB].some(existsSync);
  if (!isInstalled && !gateway) return undefined;
  const answer = await ask("process", null).catch((error: Error) => error);
  if (answer instanceof Error) return `cannot ask the service: ${answer.message}`;
  if (answer ? !answer.scheduler?.onDemand : rootsSchedulerHint()) return undefined;
  return (
    `"drover serve" is not running${answer ? ", only a scheduler that a hook has started" : ""}. ` +
    "Start the service, and read its log if it ends again."
  );
}

/** Has Nix build one derivation by each way in. */
export async function checkBuilds(plan: BuildCheckPlan): Promise<BuildCheck[]> {
  const checks: BuildCheck[] = [];
  for (const way of plan.ways) checks.push(await checkBuild(way, plan));
  return checks;
}

async function checkBuild(way: Way, plan: BuildCheckPlan): Promise<BuildCheck> {
  const name = `drover-check-${randomUUID().slice(0, 8)}`;
  const builders = plan.builders === undefined ? [] : ["--builders", plan.builders];
  const flags = way === "gateway" ? [] : ["--max-jobs", "0", ...builders];
  const timeout = TIMEOUT_MS + Math.max(0, ...plan.pools.map(({ bootTimeout }) => bootTimeout));
  const client = { hook: ownClient, "daemon-hook": daemonClient, gateway: gatewayClient }[way]();
  const { ok, error } = await nixBuild(client, expressionOf(name, plan), flags, timeout);
  const { details } = (await ask("build", name).catch(() => undefined)) ?? {};
  return { way, ok, machine: details?.machine, error: ok ? undefined : error };
}

/**
 * Nix's built-in builder needs no program, and runs on a machine of any system. The manifest is an
 * input to send, which the output then refers to.
 */
function expressionOf(name: string, { machines, pools }: BuildCheckPlan): string {
  const [features = []] = [...machines, ...pools]
    .map(({ mandatoryFeatures }) => mandatoryFeatures)
    .sort((a, b) => a.length - b.length);
  const quoted = JSON.stringify(features.join(" ")).replaceAll("$", "\\$");
  return `derivation {
    name = "${name}"; system = "builtin"; builder = "builtin:buildenv"; derivations = "";
    manifest = builtins.toFile "${name}-input" "[ ]"; requiredSystemFeatures = ${quoted};
  }`;
}

/** Uses the farm as a store, as a client on this host does, without sshd. */
function gatewayClient(): NixClient {
  const drover = `${process.execPath} ${join(PACKAGE_DIR, "bin/drover.js")}`;
  const program = encodeURIComponent(`${drover} gateway --client drover-check --untrusted`);
  const store = `ssh-ng://localhost?remote-program=${program}`;
  return { flags: ["--store", store, "--eval-store", "auto"], env: process.env };
}
