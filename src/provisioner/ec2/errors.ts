import { CloudError, type ErrorClass, PolicyDeniedError, type RefusalScope } from "../cloud.ts";

/** Errors are classified by code. The HTTP status misleads: a lack of capacity comes as a 500. */
const CLASSES: [ErrorClass, RegExp][] = [
  ["subnet-full", /^InsufficientFreeAddressesInSubnet$/],
  ["capacity", /^(Insufficient\w*Capacity\w*|UnfulfillableCapacity)$/],
  ["capacity", /^(ReservationCapacityExceeded|Unsupported|SpotMaxPriceTooLow)$/],
  ["throttled", /^(RequestLimitExceeded|RequestResourceCountExceeded|Throttling)/],
  ["quota", /(LimitExceeded|CountExceeded)$/],
  ["auth", /^(AuthFailure|Unauthorized|InvalidClientTokenId|SignatureDoesNotMatch)/],
  ["auth", /^(RequestExpired|ExpiredToken|OptInRequired)/],
  ["auth", /^(PendingVerification|Blocked|CredentialsProviderError)/],
  ["not-found", /^InvalidInstanceID\.NotFound$/],
  ["wrong-state", /^IncorrectInstanceState$/],
  ["spent-token", /^IdempotentInstanceTerminated$/],
  // The token has been used, so there may be an instance. `Unknown` is a reply that did not come
  // from EC2.
  ["unknown", /^(IdempotentParameterMismatch|Unknown)$/],
];

/** These errors of permission or configuration rule out more than the placement that was tried. */
const SCOPES: [RefusalScope, RegExp][] = [
  ["market", /^AuthFailure\.ServiceLinkedRoleCreationNotPermitted$/],
  ["subnet", /^InvalidSubnet/],
  ["pool", /^(InvalidAMIID|InvalidKeyPair|InvalidLaunchTemplate)/],
  ["pool", /^(InvalidUserData|InvalidGroup|TagLimitExceeded)/],
];

/**
 * A quota is regional, and a full subnet is full for every type. `InvalidParameterValue` may be
 * about any part.
 */
const DEFAULT_SCOPES: Partial<Record<ErrorClass, RefusalScope>> = {
  capacity: "placement",
  config: "placement",
  quota: "type",
  "subnet-full": "subnet",
};

type SdkError = Error & { $metadata?: { httpStatusCode?: number } };

export function toCloudError(error: SdkError): CloudError {
  return Object.assign(classify(error), { cause: error });
}

/** EC2's own code for a failed call, such as "InvalidKeyPair.NotFound". */
export function codeOf(error: unknown): string {
  return error instanceof CloudError && error.cause instanceof Error ? error.cause.name : "";
}

function classify(error: SdkError): CloudError {
  const message = `${error.name}: ${error.message}`;
  if (error.name === "UnauthorizedOperation") return new PolicyDeniedError(message);
  const kind =
    CLASSES.find(([, codes]) => codes.test(error.name))?.[0] ??
    classOfStatus(error.$metadata?.httpStatusCode ?? 0);
  const scope = SCOPES.find(([, codes]) => codes.test(error.name))?.[0] ?? DEFAULT_SCOPES[kind];
  return new CloudError(kind, message, scope);
}

function classOfStatus(status: number): ErrorClass {
  if (status === 429) return "throttled";
  return status >= 400 && status < 500 && status !== 408 ? "config" : "unknown";
}
