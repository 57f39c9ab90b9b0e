import { readFileSync } from "node:fs";
import { publicKeyOf } from "../../../ssh/index.ts";
import { sshKeyProblem } from "../../ssh-key-problem.ts";
import type { LaunchSource } from "../launch-request.ts";
import type { PoolProbe } from "./pool-probe.ts";

/** Checks that the key pair exists, and that it is the public half of `sshKey`. */
export async function checkKeyPair(
  probe: PoolProbe,
  source: LaunchSource | undefined,
): Promise<void> {
  const { sshKey, ec2 } = probe.pool;
  const name = ec2.keyName ?? source?.template?.KeyName;
  if (!name) return;
  const query = { KeyNames: [name], IncludePublicKey: true };
  const found = await probe.lookUp("DescribeKeyPairs", query, (reply) => reply.KeyPairs);
  if (!found) return;
  const [pair] = found;
  const importKey = `give the output of "ssh-keygen -y -f ${sshKey}" to aws ec2 import-key-pair`;
  if (!pair) {
    probe.problems.add(
      `the key pair ${name} is not found in ${ec2.region}. Correct ec2.keyName, or ${importKey}.`,
    );
    return;
  }
  // A key that cannot be read has been reported already.
  const ours = sshKeyProblem(sshKey) ? undefined : publicKeyOf(readFileSync(sshKey));
  if (!ours || !pair.PublicKey) return;
  if (pair.PublicKey.includes(ours) || source?.userData?.includes(ours)) return;
  const mismatch = `the key pair ${name} is not the public half of sshKey ${sshKey}`;
  if (ec2.keyName)
    probe.problems.add(`${mismatch}. Correct one of them, or ${importKey} under a new name.`);
  else probe.warnings.add(`${mismatch}. Set ec2.keyName, unless the image lets sshKey in.`);
}
