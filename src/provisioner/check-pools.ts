import { isAbsolute } from "node:path";
import type { Pool } from "./pool.ts";
import { sshKeyProblem } from "./ssh-key-problem.ts";

export interface PoolFindings {
  /** Each keeps a pool from working. */
  readonly problems: string[];
  /** Each is very likely a mistake, but only EC2 or a booted instance can tell for sure. */
  readonly warnings: string[];
}

interface PoolConfig {
  readonly pools: readonly Pool[];
}

/** Finds what is wrong with the pools without asking EC2. Every message names its pool. */
export function checkPools({ pools }: PoolConfig): PoolFindings {
  const named = (find: (pool: Pool) => string[]): string[] =>
    pools.flatMap((pool) => find(pool).map((message) => `pool ${pool.name}: ${message}`));
  return { problems: named(keyProblems), warnings: named(loginWarnings) };
}

function keyProblems({ sshKey }: Pool): string[] {
  if (!isAbsolute(sshKey) && !/^[~$]/.test(sshKey))
    return [`sshKey ${sshKey} is a relative path, and a scheduler that Nix starts runs in /. Write the full path.`];
  const problem = sshKeyProblem(sshKey);
  return problem ? [problem.message] : [];
}

/** An official NixOS image that no user data changes lets in only root, on port 22, with the key pair's key. */
function loginWarnings({ ec2, sshUser, sshPort }: Pool): string[] {
  if (!ec2.image?.startsWith("nixos/") || ec2.userData || ec2.launchTemplate) return [];
  const warnings: string[] = [];
  if (!ec2.keyName) warnings.push(`nothing lets sshKey into ${ec2.image}. Set ec2.keyName to its EC2 key pair.`);
  if (sshUser !== "root") warnings.push(`${ec2.image} has no user ${sshUser}. Remove sshUser, or add it in userData.`);
  if (sshPort !== 22) warnings.push(`${ec2.image} listens on port 22. Remove sshPort, or open ${sshPort} in userData.`);
  return warnings;
}
