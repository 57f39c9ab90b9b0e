import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, isAbsolute } from "node:path";
import { localUser } from "../scheduler/index.ts";
import { generateHostKey } from "../ssh/index.ts";
import type { Clock } from "../time/index.ts";
import { slowTypes } from "./ec2/boot-timeout.ts";
import { checkWithEc2, type PoolFindings } from "./ec2/check/check-with-ec2.ts";
import { nixosArchitecture } from "./ec2/image.ts";
import { composeUserData, importsAmazonImage, languageOf } from "./ec2/user-data.ts";
import type { HydraSettings } from "./hydra/workload.ts";
import { hostKeyProblem } from "./login-problems.ts";
import type { Pool } from "./pool.ts";
import { sshKeyProblem } from "./ssh-key-problem.ts";

/** EC2's limits on tags. */
const MAX_TAGS = 50;
const MAX_TAG_KEY = 128;
const MAX_TAG_VALUE = 256;
/** Graviton families have a "g" right after the generation, as in c7g, im4gn and g5g. */
const ARM_TYPE = /^(a1|[a-z]+\d+g[a-z]*)[.-]/;
const INSTANCE_TYPE = /^[a-z][a-z\d-]*\.[a-z\d-]+$/;

interface PoolConfig {
  readonly pools: readonly Pool[];
  readonly hydra?: HydraSettings & { readonly pools?: readonly string[] };
  readonly fleet?: string;
}

/** Finds what is wrong with the pools, first in their settings and then by asking EC2. */
export async function checkPools(config: PoolConfig, clock: Clock): Promise<PoolFindings> {
  const tried = config.pools.map(async (pool) => {
    const { problems, warnings } = await checkWithEc2(fleetOf(pool, config), pool, clock);
    const named = (text: string): string => `pool ${pool.name}: ${text}`;
    return { problems: problems.map(named), warnings: warnings.map(named) };
  });
  const findings = [checkPoolSettings(config), ...(await Promise.all(tried))];
  return {
    problems: findings.flatMap(({ problems }) => problems),
    warnings: findings.flatMap(({ warnings }) => warnings),
  };
}

/** The name that a scheduler started by this user would tag the pool's instances with. */
function fleetOf({ name }: Pool, { fleet, hydra }: PoolConfig): string {
  const servesHydra = hydra && (hydra.pools?.includes(name) ?? true);
  return `${fleet ?? `${localUser()}@${hostname()}`}${servesHydra ? "/hydra" : ""}`;
}

/** Finds what is wrong with the pools without asking EC2. Every message names its pool or table. */
export function checkPoolSettings({ pools, hydra }: PoolConfig): PoolFindings {
  const named = (checks: ((pool: Pool) => string | string[] | undefined)[]): string[] =>
    pools.flatMap((pool) =>
      checks.flatMap((check) => check(pool) ?? []).map((text) => `pool ${pool.name}: ${text}`),
    );
  return {
    problems: [
      ...named([keyProblems, hostKeyProblem, userDataProblem, tagProblems]),
      ...hydraProblems(hydra),
    ],
    warnings: named([loginWarnings, imageWarnings, nameWarnings, sizeWarnings, bootWarning]),
  };
}

function keyProblems({ sshKey }: Pool): string[] {
  if (!isAbsolute(sshKey) && !/^[~$]/.test(sshKey))
    return [
      `sshKey ${sshKey} is a relative path, and a scheduler that Nix starts runs in /. ` +
        "Write the full path.",
    ];
  const problem = sshKeyProblem(sshKey);
  return problem ? [problem.message] : [];
}

/**
 * An official NixOS image that no user data changes lets in only root, on port 22, with the key
 * pair's key.
 */
function loginWarnings({ ec2, sshUser, sshPort }: Pool): string[] {
  if (!ec2.image?.startsWith("nixos/") || ec2.userData || ec2.launchTemplate) return [];
  const warnings: string[] = [];
  if (!ec2.keyName)
    warnings.push(`nothing lets sshKey into ${ec2.image}. Set ec2.keyName to its EC2 key pair.`);
  if (sshUser !== "root")
    warnings.push(`${ec2.image} has no user ${sshUser}. Remove sshUser, or add it in userData.`);
  if (sshPort !== 22)
    warnings.push(
      `${ec2.image} listens on port 22. Remove sshPort, or open ${sshPort} in userData.`,
    );
  return warnings;
}

/** Loading the configuration has tried the user data already, but without a host key. */
function userDataProblem(pool: Pool): string | undefined {
  if (pool.ec2.hostKey !== "user-data") return undefined;
  try {
    composeUserData({ ...pool, own: pool.ec2.userData, hostKey: generateHostKey() });
    return undefined;
  } catch (error) {
    return `${(error as Error).message}. Change ec2.userData, or use hostKey = "console".`;
  }
}

function tagProblems({ ec2: { tags, hostKey } }: Pool): string[] {
  const count = Object.keys({ Name: "", ...tags }).length + (hostKey === "user-data" ? 3 : 2);
  const problems = Object.entries(tags)
    .filter(([key, value]) => key.length > MAX_TAG_KEY || value.length > MAX_TAG_VALUE)
    .map(
      ([key]) =>
        `the tag ${key} is too long. ` +
        `EC2 takes ${MAX_TAG_KEY} characters in a key and ${MAX_TAG_VALUE} in a value.`,
    );
  if (count > MAX_TAGS)
    problems.push(
      `it has ${count} tags with Drover's own, and EC2 takes ${MAX_TAGS}. Remove some.`,
    );
  return problems;
}

function hydraProblems(hydra: HydraSettings | undefined): string[] {
  const file = hydra?.machinesFile;
  if (!file || existsSync(dirname(file))) return [];
  return [
    `hydra.machinesFile: the directory ${dirname(file)} is not found. Create it, ` +
      "or write its full path.",
  ];
}

function imageWarnings({ systems, deadManTimeout, ec2 }: Pool): string[] {
  const { image, instanceTypes, userData = "", hostKey } = ec2;
  if (!image?.startsWith("nixos/")) return [];
  const architecture = nixosArchitecture(systems);
  const warnings = instanceTypes
    .filter(
      (type) => INSTANCE_TYPE.test(type) && ARM_TYPE.test(type) !== (architecture === "arm64"),
    )
    .map(
      (type) =>
        `${type} cannot boot the ${architecture} image that systems selects. Change one of them.`,
    );
  for (const system of systems.filter((name) => !name.endsWith("-linux") && name !== "builtin"))
    warnings.push(`${image} cannot build for ${system}. Correct systems, or use another image.`);
  const language = languageOf(userData);
  if (language === "cloud-init")
    warnings.push(
      `userData is for cloud-init, which ${image} lacks. Write a script or a NixOS configuration.`,
    );
  // User data that needs neither the timer nor a host key is sent as it is.
  if (
    language === "nixos" &&
    deadManTimeout === 0 &&
    hostKey !== "user-data" &&
    !importsAmazonImage(userData)
  )
    warnings.push(
      "userData does not import virtualisation/amazon-image.nix, so it will not build. " +
        "Add the import.",
    );
  return warnings;
}

function nameWarnings({ ec2 }: Pool): string[] {
  const misnamed = (
    key: "subnets" | "securityGroups" | "instanceTypes",
    form: RegExp,
    example: string,
  ): string[] =>
    ec2[key]
      .filter((name) => !form.test(name))
      .map((name) => `ec2.${key} has "${name}". Expected ${example}.`);
  return [
    ...misnamed("subnets", /^subnet-/, "an id that starts with subnet-"),
    ...misnamed("securityGroups", /^sg-/, "an id that starts with sg-"),
    ...misnamed("instanceTypes", INSTANCE_TYPE, "a type such as c7i.xlarge"),
    ...(/^[~/.][^\n]*$/.test(ec2.userData ?? "")
      ? ["ec2.userData looks like a path. Give the text itself."]
      : []),
  ];
}

function sizeWarnings({ windows, maxMachines, stopOnIdle, ec2 }: Pool): string[] {
  const warnings = windows
    .filter(({ minMachines }) => minMachines > maxMachines)
    .map(
      ({ cron, minMachines }) =>
        `the window "${cron}" wants ${minMachines} machines. Raise maxMachines, ` +
        `which is ${maxMachines}.`,
    );
  if (stopOnIdle && ec2.spot && !ec2.onDemandFallback)
    warnings.push(
      "stopOnIdle has no effect, since spot instances cannot be stopped. Remove it, " +
        "or turn spot off.",
    );
  return warnings;
}

function bootWarning({ bootTimeout, ec2 }: Pool): string | undefined {
  const slow = slowTypes(ec2);
  if (slow.length === 0 || bootTimeout >= 20 * 60_000) return undefined;
  return `${slow.join(", ")} can take 20 minutes to be usable. Raise bootTimeout, or remove it.`;
}
