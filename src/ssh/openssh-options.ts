import type { SshConfig } from "./ssh-config.ts";
import { KEEPALIVES, type Timeouts } from "./transport.ts";

const FORWARDINGS = ["localforward", "remoteforward", "dynamicforward", "tunnel"];
const FAST_CIPHER = "aes128-gcm@openssh.com";
const MULTIPLEXING = ["controlmaster", "controlpath", "controlpersist"];

/**
 * Drover's defaults, for what the user has not set. An option on the command line would beat their
 * configuration.
 */
export function defaultOptions(
  config: SshConfig | undefined,
  { connectTimeoutMs, deadAfterMs }: Timeouts,
): string[] {
  const unless = (keywords: string[], option: string): string[] =>
    statesAny(config, keywords) ? [] : [option];
  const ciphers = config?.values.get("ciphers")?.[0] ?? "";
  return [
    ...unless(["connecttimeout"], `ConnectTimeout=${Math.ceil(connectTimeoutMs / 1000)}`),
    ...unless(
      ["serveraliveinterval"],
      `ServerAliveInterval=${Math.ceil(deadAfterMs / KEEPALIVES / 1000)}`,
    ),
    ...unless(
      ["serveraliveinterval", "serveralivecountmax"],
      `ServerAliveCountMax=${KEEPALIVES - 1}`,
    ),
    // Processors have instructions for AES-GCM, so it takes a fraction of the time of ssh's first
    // choice.
    ...(ciphers.includes(FAST_CIPHER)
      ? unless(["ciphers"], `Ciphers=${FAST_CIPHER},${ciphers}`)
      : []),
  ];
}

/** Whether sessions may share a login through a control master of Drover's own. */
export function mayMultiplex(config: SshConfig | undefined): boolean {
  const perLogin = [...MULTIPLEXING, ...FORWARDINGS, "forwardagent", "localcommand"];
  return config?.values.has("controlmaster") === true && !statesAny(config, perLogin);
}

/**
 * Of several logins only one gets a forwarded port, so a kept session might lack one that a new
 * session would get.
 */
export function forwardsPorts(config: SshConfig | undefined): boolean {
  return statesAny(config, FORWARDINGS);
}

/** Whether the user's settings make a session's own `ssh` process the master of other sessions. */
export function servesOtherSessions(config: SshConfig | undefined): boolean {
  const value = (keyword: string): string | undefined => config?.values.get(keyword)?.[0];
  return (
    statesAny(config, ["controlpath"]) &&
    value("controlmaster") !== "false" &&
    value("controlpersist") === "no"
  );
}

/** How long the user has told ssh to wait for a silent host. Drover must not give up sooner. */
export function statedTimeoutMs(config: SshConfig | undefined): number {
  const number = (keyword: string): number => Number(config?.values.get(keyword)?.[0]) || 0;
  const keepAlive = number("serveraliveinterval") * (number("serveralivecountmax") + 1);
  return Math.max(keepAlive, number("connecttimeout") * number("connectionattempts")) * 1000;
}

function statesAny(config: SshConfig | undefined, keywords: readonly string[]): boolean {
  return keywords.some((keyword) => config?.stated.has(keyword));
}
