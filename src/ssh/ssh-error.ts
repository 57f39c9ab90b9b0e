/** Why a login failed. `dropped` means that the host hung up before the key exchange. */
export type SshFailure =
  | "not-installed"
  | "configuration"
  | "malformed-host-key"
  | "unknown-host"
  | "unreachable"
  | "host-key"
  | "dropped"
  | "authentication";

export class SshError extends Error {
  constructor(
    readonly failure: SshFailure,
    message: string,
  ) {
    super(message);
  }
}

/** OpenSSH exits with 255 for every failure, so only its messages tell them apart. */
const OPENSSH_MESSAGES: [SshFailure, RegExp][] = [
  ["configuration", /[Bb]ad configuration option|Bad owner or permissions|unknown option/],
  ["unknown-host", /resolve hostname/],
  ["unreachable", /Connection refused|timed out|No route|unreachable/],
  ["host-key", /Host key verification failed|host key/i],
  ["dropped", /kex_exchange_identification|banner exchange|Connection (closed|reset) by \S+ port/],
  ["authentication", /Permission denied \(|authentication/],
];

export function failureInOpenSshOutput(output: string): SshFailure | undefined {
  return OPENSSH_MESSAGES.find(([, pattern]) => pattern.test(output))?.[0];
}

/** The failed login behind an error, if that is what caused it. */
export function sshFailureOf(error: unknown): SshFailure | undefined {
  if (error instanceof SshError) return error.failure;
  return error instanceof Error ? sshFailureOf(error.cause) : undefined;
}
