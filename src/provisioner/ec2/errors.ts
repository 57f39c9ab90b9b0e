import { CloudError, type ErrorClass } from "../cloud.ts";

/** By code, since the HTTP status misleads: a lack of capacity comes as a 500. */
const CLASSES: [ErrorClass, RegExp][] = [
  ["subnet-full", /^InsufficientFreeAddressesInSubnet$/],
  [
    "capacity",
    /^(Insufficient\w*Capacity|UnfulfillableCapacity|ReservationCapacityExceeded|Unsupported|SpotMaxPriceTooLow)$/,
  ],
  ["throttled", /^(RequestLimitExceeded|RequestResourceCountExceeded|Throttling)/],
  ["quota", /(LimitExceeded|CountExceeded)$/],
  [
    "auth",
    /^(AuthFailure|Unauthorized|InvalidClientTokenId|SignatureDoesNotMatch|RequestExpired|ExpiredToken|OptInRequired|PendingVerification|Blocked|CredentialsProviderError)/,
  ],
  ["not-found", /^InvalidInstanceID\.NotFound$/],
  ["wrong-state", /^IncorrectInstanceState$/],
  ["spent-token", /^IdempotentInstanceTerminated$/],
  // The token has been used, so there may be an instance. `Unknown` is a reply that did not come from EC2.
  ["unknown", /^(IdempotentParameterMismatch|Unknown)$/],
];

export function toCloudError(error: Error & { $metadata?: { httpStatusCode?: number } }): CloudError {
  const status = error.$metadata?.httpStatusCode ?? 0;
  const kind =
    CLASSES.find(([, codes]) => codes.test(error.name))?.[0] ?? (status >= 400 && status < 500 ? "config" : "unknown");
  return new CloudError(kind, `${error.name}: ${error.message}`);
}
