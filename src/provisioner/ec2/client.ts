import type { EC2 } from "@aws-sdk/client-ec2";
import { CloudError } from "../cloud.ts";
import type { Ec2Settings } from "../pool.ts";
import { toCloudError } from "./errors.ts";

/** The SDK has no time limits of its own. */
const CONNECT_TIMEOUT_MS = 5000;
const CALL_TIMEOUT_MS = 15_000;

export type Ec2Account = Pick<Ec2Settings, "region" | "profile">;

export type Ec2Call<T> = (ec2: EC2, options: { abortSignal: AbortSignal }) => Promise<T>;

/** Makes one call with a time limit. Every failure is a `CloudError`. */
export type Ec2Client = <T>(call: Ec2Call<T>) => Promise<T>;

/**
 * Credentials and the endpoint come from the SDK's usual places. The SDK costs 80 MB, so it is
 * loaded by the first call.
 */
export function ec2Client({ region, profile }: Ec2Account): Ec2Client {
  let client: Promise<EC2> | undefined;
  return async (call) => {
    client ??= connect(region, profile);
    try {
      return await call(await client, { abortSignal: AbortSignal.timeout(CALL_TIMEOUT_MS) });
    } catch (error) {
      throw toCloudError(error as Error);
    }
  };
}

async function connect(region: string, profile: string | undefined): Promise<EC2> {
  // The notice would land in the middle of a structured log.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const { EC2 } = await import("@aws-sdk/client-ec2");
  // The SDK's own retries would send each launch that lacks capacity three times.
  return new EC2({
    region,
    profile,
    maxAttempts: 1,
    // It would warn on the console of keys in the environment that the profile overrides.
    logger: { debug() {}, info() {}, warn() {}, error() {} },
    requestHandler: { connectionTimeout: CONNECT_TIMEOUT_MS, socketTimeout: CALL_TIMEOUT_MS },
  });
}

/** The SDK reads an empty or foreign body with status 200 as a success that has no fields. */
export function present<T>(field: T | undefined): T {
  if (field === undefined) throw new CloudError("unknown", "the reply is not EC2's");
  return field;
}
