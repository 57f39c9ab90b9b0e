import type * as Sdk from "@aws-sdk/client-ec2";
import { awsFilesVersion } from "../../state/index.ts";
import { CloudError } from "../cloud.ts";
import type { Ec2Settings } from "../pool.ts";
import { toCloudError } from "./errors.ts";

/** The SDK has no time limits of its own. */
const CONNECT_TIMEOUT_MS = 5000;
const CALL_TIMEOUT_MS = 15_000;

export type Ec2Account = Pick<Ec2Settings, "region" | "profile">;

/** The name of a call in EC2's API and in IAM policies, such as "DescribeSubnets". */
export type Ec2Action = ActionOf<keyof typeof Sdk>;
type ActionOf<Export> = Export extends `${infer Action}Command` ? Exclude<Action, "$"> : never;
type Command<A extends Ec2Action> = InstanceType<(typeof Sdk)[`${A}Command`]>;
export type Ec2Request<A extends Ec2Action> = Command<A>["input"];
export type Ec2Reply<A extends Ec2Action> = Awaited<
  ReturnType<ReturnType<Command<A>["resolveMiddleware"]>>
>["output"];

/** Makes one call. Every failure is a `CloudError`. */
export type Ec2Client = <A extends Ec2Action>(
  action: A,
  request: Ec2Request<A>,
) => Promise<Ec2Reply<A>>;

/**
 * Credentials and the endpoint come from the SDK's usual places. The SDK costs 80 MB, so it is
 * loaded by the first call. Each call has a time limit, unless `signal` takes its place.
 */
export function ec2Client({ region, profile }: Ec2Account, signal?: AbortSignal): Ec2Client {
  let client: ReturnType<typeof connect> | undefined;
  let filesVersion: string | undefined;
  return async (action, request) => {
    if (filesVersion !== awsFilesVersion()) client = undefined;
    filesVersion = awsFilesVersion();
    client ??= connect(region, profile);
    try {
      const { sdk, api } = await client;
      // The compiler cannot see that the command, the request and the reply belong to one action.
      const Command = sdk[`${action}Command`] as new (request: unknown) => unknown;
      const abortSignal = signal ?? AbortSignal.timeout(CALL_TIMEOUT_MS);
      return await api.send(new Command(request) as never, { abortSignal });
    } catch (error) {
      throw toCloudError(error as Error);
    }
  };
}

async function connect(region: string, profile: string | undefined) {
  // The notice would land in the middle of a structured log.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const sdk = await import("@aws-sdk/client-ec2");
  // The SDK's own retries would send each launch that lacks capacity three times.
  const api = new sdk.EC2Client({
    region,
    profile,
    ...{ ignoreCache: true },
    maxAttempts: 1,
    // It would warn on the console of keys in the environment that the profile overrides.
    logger: { debug() {}, info() {}, warn() {}, error() {} },
    requestHandler: { connectionTimeout: CONNECT_TIMEOUT_MS, socketTimeout: CALL_TIMEOUT_MS },
  });
  return { sdk, api };
}

/** Yields each page of a listing. */
export async function* pagesOf<A extends Ec2Action>(
  call: Ec2Client,
  action: A,
  request: Ec2Request<A>,
): AsyncGenerator<Ec2Reply<A>> {
  let NextToken: string | undefined;
  do {
    const page = await call(action, { ...request, NextToken });
    yield page;
    NextToken = (page as { NextToken?: string }).NextToken;
  } while (NextToken);
}

/** The SDK reads an empty or foreign body with status 200 as a success that has no fields. */
export function present<T>(field: T | undefined): T {
  if (field === undefined) throw new CloudError("unknown", "the reply is not EC2's");
  return field;
}
