import { quote } from "shlex";
import { type Machine, type SshAddress, sshAddress } from "../machines/index.ts";
import { GreetingError, nixSays, StoreError } from "../nix/index.ts";
import type { Examination } from "../scheduler/index.ts";
import { sshFailureOf } from "../ssh/index.ts";
import { sshKeyAdvice } from "./ssh-key-advice.ts";

/**
 * What `drover check` found out about one machine. A fact that the connection did not get far
 * enough to show is unset.
 */
export interface MachineCheck extends Examination {
  readonly uri: string;
  readonly ok: boolean;
  readonly reachable: boolean | undefined;
  readonly hostKey: "verified" | "rejected" | undefined;
  readonly advice: string | undefined;
}

type Diagnosis = Partial<Pick<MachineCheck, "reachable" | "hostKey" | "advice">>;

const HOST_KEY_COMMAND = "base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub";
const LOGGED_IN = { reachable: true, hostKey: "verified" } as const;

/** Turns the outcome of a connection into facts and a remedy that fits this kind of builder. */
export function judgeMachine({ uri, address }: Machine, examination: Examination): MachineCheck {
  const { via, nixVersion, trusted, survives, copies, error, cause } = examination;
  const ssh = via === "a local process" ? undefined : sshAddress(address);
  const serve = sshAddress(address)?.protocol === "serve";
  const arrived = ssh ? LOGGED_IN : { reachable: true };
  let diagnosis: Diagnosis = arrived;
  if (error) {
    const advice = nixAdvice(cause, sshAddress(address), ssh !== undefined);
    diagnosis =
      advice || !ssh ? { ...arrived, advice: advice ?? localAdvice(uri) } : diagnoseSsh(cause, ssh);
  } else if (trusted === false) diagnosis = { ...arrived, advice: trustAdvice(ssh, serve) };
  const ok = !error && !(trusted === false && serve);
  const { reachable, hostKey, advice } = diagnosis;
  return { uri, ok, reachable, hostKey, via, nixVersion, trusted, survives, copies, error, advice };
}

/**
 * The remedy for a failure of the account or of its Nix, which comes only after a login has worked.
 */
function nixAdvice(
  cause: unknown,
  address: SshAddress | undefined,
  remote: boolean,
): string | undefined {
  const failure = causeOfType(cause, StoreError);
  const error = failure?.message ?? "";
  const greeting = causeOfType(cause, GreetingError)?.problem;
  const there = remote ? "there" : "on this host";
  if (error.includes("drover gateway:"))
    return "That is a Drover gateway. Do what its message says, on its host.";
  if (greeting === "exited" && remote)
    return (
      "Give the account a login shell such as /bin/sh, which a forced command needs too. A " +
      "forced command or remote-program must run Nix."
    );
  if (greeting === "exited" || greeting === "stray-output") {
    return remote
      ? "Keep the shell's start-up files there, and any forced command, silent in " +
          "non-interactive sessions."
      : "The program that was started must be Nix, or a wrapper that prints nothing of its own.";
  }
  if (nixSays("otherProtocol", error)) {
    const other = address?.protocol === "serve" ? "ssh-ng://" : "ssh://";
    return (
      `A forced command or remote-program speaks Nix's other protocol. Use ${other} for this ` +
      "machine."
    );
  }
  if (nixSays("readOnly", error))
    return (
      'The forced command is read-only. Make it "nix-store --serve --write" (on NixOS: ' +
      "nix.sshServe.write = true)."
    );
  if (greeting === "old-protocol") return `Upgrade Nix ${there}.`;
  if (nixSays("noDaemon", error))
    return `Start nix-daemon ${there}, and check that the user may open its socket.`;
  if (nixSays("badStoreDirectory", error))
    return (
      `Check the store's path ${there}. The user must be able to write to it, or else go ` +
      "through nix-daemon."
    );
  if (failure?.exitCode === 126 || failure?.exitCode === 127) {
    if (address?.remoteProgram)
      return `Install Nix ${there}, or correct remote-program: it must name a program ${there}.`;
    return remote
      ? "Install Nix there and put it on the PATH of non-interactive shells, or set " +
          "remote-program in the URI. A forced command needs Nix's full path instead."
      : "Install Nix on this host, and put it on this user's PATH. Note that sudo resets the PATH.";
  }
  return undefined;
}

function diagnoseSsh(cause: unknown, address: SshAddress): Diagnosis {
  const failure = sshFailureOf(cause);
  if (failure === "not-installed")
    return { advice: "Install OpenSSH's client on this host. This login needs it." };
  if (failure === "configuration")
    return { advice: "Mend this user's SSH configuration on this host, or NIX_SSHOPTS." };
  if (failure === "malformed-host-key")
    return { advice: `Put what this prints on the builder in column 8: ${HOST_KEY_COMMAND}` };
  if (failure === "unknown-host") {
    const advice =
      "Check the spelling of the host. An alias must be in the SSH configuration of the " +
      "user who logs in.";
    return { reachable: false, advice };
  }
  if (failure === "unreachable") {
    const advice =
      "Check that the host is up, that sshd listens on that port, and that no firewall is " +
      "in the way.";
    return { reachable: false, advice };
  }
  if (failure === "host-key") {
    const advice = address.hostKey
      ? "The host did not show the key in column 8. If its key has rightly changed, put in " +
        `the new one (${HOST_KEY_COMMAND}).`
      : `Put the host's key in column 8 (${HOST_KEY_COMMAND}) or in this user's known_hosts, ` +
        "in place of any old one.";
    return { reachable: true, hostKey: "rejected", advice };
  }
  if (failure === "dropped") {
    const advice =
      "Something answers on that port, but not with SSH. Check the port, and sshd's log there.";
    return { reachable: true, advice };
  }
  if (failure === "authentication") return { ...LOGGED_IN, advice: sshKeyAdvice(address.sshKey) };
  // ssh itself exits with 255, so any other code is that of the command.
  const { exitCode = 255, kind } = causeOfType(cause, StoreError) ?? {};
  if (exitCode !== 255 || kind === "stalled") {
    const advice =
      "Nix did not answer there. The account needs a login shell (not /bin/false) and a place " +
      `in allowed-users, and a forced command must run Nix. Try: ${sshCommand(address)} ` +
      "nix-store --version";
    return { ...LOGGED_IN, advice };
  }
  return { advice: `To see how far the login gets, run: ${sshCommand(address)} -v true` };
}

function causeOfType<E>(error: unknown, type: new (...args: never[]) => E): E | undefined {
  if (error instanceof type) return error;
  return error instanceof Error ? causeOfType(error.cause, type) : undefined;
}

function localAdvice(uri: string): string {
  return (
    "See whether Nix can open it as this user: nix --extra-experimental-features nix-command " +
    `store ping --store ${quote(uri)}`
  );
}

function trustAdvice(ssh: SshAddress | undefined, serve: boolean): string {
  const who = ssh ? (ssh.user ?? "the SSH user") : "this user";
  const remedy =
    `Add ${who} to trusted-users in ${ssh ? "the builder's" : "this host's"} nix.conf, and ` +
    "restart its nix-daemon.";
  if (!serve) return `${remedy} Until then it builds unsigned inputs again itself.`;
  return `${remedy} Or use ssh-ng://${ssh ? ", unless a forced command rules that out" : ""}.`;
}

function sshCommand({ user, host, port, sshKey }: SshAddress): string {
  const options = [...(sshKey ? ["-i", sshKey] : []), ...(port ? ["-p", String(port)] : [])];
  return ["ssh", ...options, user ? `${user}@${host}` : host].map(quote).join(" ");
}
