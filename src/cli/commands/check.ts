import { type Machine, sshAddress } from "../../machines/index.ts";
import { checkPools } from "../../provisioner/index.ts";
import { type Examination, examine, printable } from "../../scheduler/index.ts";
import { loadConfig } from "../config/load.ts";
import { schedulerSettings } from "../config/schema.ts";
import { checkHook, type HookCheck } from "../hook-check.ts";
import { nixBuilders, nixSettings, ownNix, readBuilders } from "../installed-nix.ts";
import { paint, printJson, table } from "../output.ts";

const AT_ONCE = 32;

const UNREACHABLE =
  /Connection refused|timed out|no answer|No route|unreachable|resolve hostname|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH/;
const BAD_HOST_KEY = /Host key verification failed|host key|Host denied/i;
const NO_SSH = /ECONNRESET|handshake|kex_exchange_identification|banner exchange/;
/** Each with whether it shows that the host key was accepted. */
const REMEDIES: [symptom: RegExp, pastHostKey: boolean, remedy: string][] = [
  [
    UNREACHABLE,
    false,
    "Check that the host is up, that sshd listens on that port, and that no firewall is in the way.",
  ],
  [NO_SSH, false, "Something answers on that port, but not with SSH. Check the port, and sshd's log there."],
  [
    BAD_HOST_KEY,
    false,
    "Put the host's key in column 8 (base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub) or in this user's known_hosts.",
  ],
  [
    /Permission denied \(|authentication/,
    true,
    "Name a key without a passphrase in column 3, and add its public half to authorized_keys there.",
  ],
  [
    /not found|No such file|not on the PATH/,
    true,
    "Install Nix there and put it on the PATH of non-interactive shells, or set remote-program in the URI.",
  ],
  [/login script/, true, "Keep the shell's start-up files there silent in non-interactive sessions."],
];
const LOG_IN = "Log in there as this user and run nix-store --version.";
const TRUST = "Add the SSH user to trusted-users in the builder's nix.conf.";

interface MachineCheck extends Examination {
  readonly uri: string;
  readonly ok: boolean;
  readonly reachable: boolean;
  readonly hostKey: "verified" | "rejected" | undefined;
  readonly advice: string | undefined;
}

export async function check(options: { builders?: string; config?: string; json?: boolean }): Promise<number> {
  const [config, settings] = [loadConfig(options.config), nixSettings()];
  const spec = options.builders ?? config.builders ?? nixBuilders(settings);
  const list = readBuilders(spec, settings);
  const machines: MachineCheck[] = [];
  for (let done = 0; done < list.machines.length; done += AT_ONCE) {
    const checks = list.machines
      .slice(done, done + AT_ONCE)
      .map(async (machine) => judge(machine, await examine(machine, ownNix(), schedulerSettings(config))));
    machines.push(...(await Promise.all(checks)));
  }
  const hook = checkHook();
  const empty = machines.length + list.problems.length + config.pools.length === 0;
  const pools = checkPools(config);
  for (const warning of pools.warnings) console.error(`drover: warning: ${printable(warning)}`);
  const found = [...list.problems, ...pools.problems];
  const problems = empty ? [`There are no machines in ${JSON.stringify(spec)}, and no pools.`] : found;
  const ok = problems.length === 0 && machines.every((machine) => machine.ok);
  if (options.json) printJson({ ok, hook, machines, problems: problems.map((message) => ({ message })) });
  else console.log(describe(machines, problems, hook));
  return ok ? 0 : 1;
}

function judge({ uri, address }: Machine, { via, nixVersion, trusted, error }: Examination): MachineCheck {
  const reachable = !UNREACHABLE.test(error ?? "");
  const [symptom, pastHostKey, remedy] = error
    ? (REMEDIES.find(([pattern]) => pattern.test(error)) ?? [undefined, false, LOG_IN])
    : [undefined, true, undefined];
  const verified = pastHostKey && via !== "a local process" ? "verified" : undefined;
  const hostKey = symptom === BAD_HOST_KEY ? "rejected" : verified;
  const hopeless = trusted === false && sshAddress(address)?.protocol === "serve";
  const trust =
    trusted === false
      ? `${TRUST} ${hopeless ? "Or use ssh-ng://." : "Until then it builds unsigned inputs again itself."}`
      : undefined;
  return { uri, ok: !error && !hopeless, reachable, hostKey, via, nixVersion, trusted, error, advice: remedy ?? trust };
}

function describe(machines: readonly MachineCheck[], problems: readonly string[], hook: HookCheck): string {
  const yesNo = (fact: boolean | undefined): string => (fact === undefined ? "" : fact ? "yes" : "no");
  const rows = machines.map(({ uri, ok, reachable, hostKey, nixVersion, trusted, via }) => [
    uri,
    ok ? "ok" : "failed",
    yesNo(reachable),
    hostKey,
    nixVersion,
    yesNo(trusted),
    via,
  ]);
  const troubles = machines.flatMap(({ uri, error = "its Nix does not trust the SSH user", advice }) =>
    advice ? `${uri}: ${error}\n  ${advice}` : [],
  );
  const usage = `Nix ${hook.nixVersion ?? "(none)"} ${hook.inUse ? paint("green", "uses") : paint("yellow", "does not use")} the hook.`;
  return [
    ...(rows.length > 0
      ? [table([["MACHINE", "RESULT", "REACHABLE", "HOST KEY", "NIX", "TRUSTED", "VIA"], ...rows])]
      : []),
    ...[...problems, ...troubles].map(printable),
    [
      `${usage} The relay is ${hook.relay === "native" ? "the fast, native one" : "the slower TypeScript one"}.`,
      ...hook.advice.map(printable),
    ].join("\n  "),
  ].join("\n\n");
}
