import { type Clock, withRetries } from "../../../time/index.ts";
import { classOf, PolicyDeniedError } from "../../cloud.ts";
import type { Pool } from "../../pool.ts";
import { type Ec2Call, type Ec2Client, ec2Client } from "../client.ts";
import { codeOf } from "../errors.ts";

/** EC2 takes five launches at once and then two a second. */
const THROTTLE_RETRIES = { firstMs: 500, longestMs: 2000, retries: 5 };
const NO_SUCH_RESOURCE = /\.(NotFound|Malformed|Unavailable)$|^InvalidInstanceType$/;

/** Owns the calls that `drover check` makes to EC2 about one pool, and what they have found. */
export class PoolProbe {
  readonly problems = new Set<string>();
  readonly warnings = new Set<string>();
  /** The look-ups that the IAM policy denied, and that only the check needs. */
  readonly deniedLookUps = new Set<string>();
  readonly #client: Ec2Client;

  constructor(
    readonly pool: Pool,
    readonly clock: Clock,
    readonly signal: AbortSignal,
  ) {
    this.#client = ec2Client(pool.ec2);
  }

  /** Repeats a call that is throttled. */
  readonly call: Ec2Client = (request) =>
    withRetries(
      this.clock,
      { ...THROTTLE_RETRIES, isTransient: (error) => classOf(error) === "throttled" },
      () => this.#client((api) => request(api, { abortSignal: this.signal })),
    );

  /**
   * Returns what a look-up found. The list is empty if EC2 knows no such resource. If the look-up
   * fails, that is noted and nothing is returned.
   */
  async lookUp<T>(action: string, request: Ec2Call<T[]>): Promise<T[] | undefined> {
    try {
      return await this.call(request);
    } catch (error) {
      if (NO_SUCH_RESOURCE.test(codeOf(error))) return [];
      if (error instanceof PolicyDeniedError) this.deniedLookUps.add(`ec2:${action}`);
      else this.inconclusive(action, error);
      return undefined;
    }
  }

  /** Returns the error that the real call would end with, if any. `request` must set `DryRun`. */
  async dryRun(request: Ec2Call<unknown>): Promise<unknown> {
    try {
      await this.call(request);
      return undefined;
    } catch (error) {
      return codeOf(error) === "DryRunOperation" ? undefined : error;
    }
  }

  denied(action: string, purpose: string): void {
    this.problems.add(
      `the IAM policy denies ec2:${action}, which is needed ${purpose}. Add it to the policy.`,
    );
  }

  inconclusive(action: string, error: unknown): void {
    this.warnings.add(
      `ec2:${action} failed, so the check is incomplete (${reasonOf(error)}). Run it again.`,
    );
  }
}

/** EC2's message, without the kilobyte of encoded detail that follows a denial. */
export function reasonOf(error: unknown): string {
  return (error as Error).message.replace(/\.?\s*(Encoded authorization failure.*)?$/s, "");
}
