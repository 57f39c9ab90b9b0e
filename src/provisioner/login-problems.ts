import { isKeyBlob } from "../machines/index.ts";
import type { Clock } from "../time/index.ts";
import type { Pool } from "./pool.ts";
import { sshKeyProblem } from "./ssh-key-problem.ts";

/** How long an answer is cached. It is short, so that a repaired key needs no reload. */
const RECHECK_MS = 2000;

/** Owns a short-lived cache of why Drover could not log in to a pool's instances. */
export class LoginProblems {
  readonly #known = new WeakMap<
    Pool,
    { readonly problem: string | undefined; readonly until: number }
  >();

  /**
   * A process that only works out a plan passes `logsIn: false`, since its user need not be able to
   * read the key.
   */
  constructor(readonly options: { readonly logsIn: boolean; readonly clock: Clock }) {}

  of(pool: Pool): string | undefined {
    const now = this.options.clock.now();
    const known = this.#known.get(pool);
    if (known && now < known.until) return known.problem;
    const key = sshKeyProblem(pool.sshKey);
    const problem =
      key && (this.options.logsIn || key.kind !== "forbidden") ? key.message : hostKeyProblem(pool);
    this.#known.set(pool, { problem, until: now + RECHECK_MS });
    return problem;
  }
}

/** A public key that was cut short matches no host. */
export function hostKeyProblem({ ec2: { hostKey } }: Pool): string | undefined {
  if (hostKey === "console" || hostKey === "user-data") return undefined;
  const [, encoded = ""] = Buffer.from(hostKey, "base64").toString().split(/\s+/);
  if (isKeyBlob(Buffer.from(encoded, "base64"))) return undefined;
  return (
    "ec2.hostKey is not a whole public key. Use the output of: " +
    "base64 -w0 ssh_host_ed25519_key.pub"
  );
}
