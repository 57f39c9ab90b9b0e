import { type Clock, withRetries } from "../../../time/index.ts";
import { classOf, PolicyDeniedError } from "../../cloud.ts";
import type { Pool } from "../../pool.ts";
import {
  type Ec2Action,
  type Ec2Client,
  type Ec2Reply,
  type Ec2Request,
  ec2Client,
  pagesOf,
  present,
} from "../client.ts";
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
    signal: AbortSignal,
  ) {
    this.#client = ec2Client(pool.ec2, signal);
  }

  /** Repeats a call that is throttled. */
  readonly call: Ec2Client = (action, request) =>
    withRetries(
      this.clock,
      { ...THROTTLE_RETRIES, isTransient: (error) => classOf(error) === "throttled" },
      () => this.#client(action, request),
    );

  /**
   * Returns the list that `pick` takes from the reply's pages. It is empty if EC2 knows no such
   * resource. If the look-up fails, that is noted and nothing is returned.
   */
  async lookUp<A extends Ec2Action, T>(
    action: A,
    request: Ec2Request<A>,
    pick: (reply: Ec2Reply<A>) => T[] | undefined,
  ): Promise<T[] | undefined> {
    try {
      const found: T[] = [];
      for await (const page of pagesOf(this.call, action, request))
        found.push(...present(pick(page)));
      return found;
    } catch (error) {
      if (NO_SUCH_RESOURCE.test(codeOf(error))) return [];
      if (error instanceof PolicyDeniedError) this.deniedLookUps.add(`ec2:${action}`);
      else this.inconclusive(action, error);
      return undefined;
    }
  }

  /** Returns the error that the real call would end with, if any. `call` must set `DryRun`. */
  async dryRun(call: () => Promise<unknown>): Promise<unknown> {
    try {
      await call();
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
