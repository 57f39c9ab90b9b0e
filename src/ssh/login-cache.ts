import { statSync } from "node:fs";
import { type Clock, type Timer, waitAtMost } from "../time/index.ts";
import { AutoTransport } from "./auto-transport.ts";
import { directTransport } from "./direct.ts";
import { forwardsPorts } from "./openssh-options.ts";
import {
  identityFiles,
  knownHostsFiles,
  namesCompression,
  readSshConfig,
  type SshConfig,
} from "./ssh-config.ts";
import type { Channel, Destination, SshOptions, Timeouts, Transport } from "./transport.ts";

/**
 * A change on the host, such as a key taken out of authorized_keys, cannot be seen from here. It
 * applies after this long.
 */
const MAX_LOGIN_AGE_MS = 5 * 60_000;
/**
 * A login may have died unnoticed while it was idle, as when a laptop sleeps. If a command on it
 * fails or takes longer than this to answer, the command is started again on a new login.
 */
const IDLE_LOGIN_MS = 5000;
/** Every CI job has an environment of its own, and would otherwise leave a login behind. */
const MAX_OTHER_IDLE_LOGINS = 1;
/** A shell changes these from one command to the next, and they mean nothing to ssh. */
const SHELL_VARIABLES = /^(_|PWD|OLDPWD|SHLVL)$/;

/** Runs commands on a host, through logins that somebody else owns. */
export interface CommandRunner extends Pick<Transport, "client" | "run"> {
  /** Whether two commands at a time would get in each other's way, as by forwarding one port. */
  isExclusive?(): Promise<boolean>;
  /** Whether the user's configuration leaves room for a second login that is compressed. */
  mayCompress?(): Promise<boolean>;
}

interface Entry {
  readonly key: string;
  readonly transport: Transport;
  readonly expiry: Timer;
  /** Commands that are starting or running on it. */
  users: number;
  /** Those of them that we have closed. On a dead link they never end. */
  closing: number;
  /** Commands that it has been given so far. */
  starts: number;
}

/**
 * Owns the logins to one host. Clients share one only if ssh would have had exactly the same input
 * for both.
 */
export class LoginCache {
  readonly #current = new Map<string, Entry>();
  /** Those that take no new commands, and are closed when their last one ends. */
  readonly #expired = new Set<Entry>();

  constructor(readonly clock: Clock) {}

  /** Logs in as the user's `ssh` would. Its configuration is read once, at the first command. */
  configured(destination: Destination, options: SshOptions): CommandRunner {
    let config: Promise<SshConfig | undefined> | undefined;
    const read = (): Promise<SshConfig | undefined> =>
      (config ??= readSshConfig(destination, options));
    const key = async (): Promise<string> => loginKey(destination, options, await read());
    const runner = this.#runner(key, () => new AutoTransport(destination, options, config));
    return Object.assign(runner, {
      isExclusive: () => read().then(forwardsPorts),
      mayCompress: () =>
        read().then((known) => !forwardsPorts(known) && !namesCompression(known, options.env)),
    });
  }

  /** Logs in with exactly the destination's two keys. */
  direct(destination: Destination, timeouts: Timeouts): CommandRunner {
    const key = async (): Promise<string> => JSON.stringify([destination, timeouts]);
    return this.#runner(key, () => directTransport(destination, timeouts));
  }

  /**
   * A login that is open now, if there is one. Commands on it do not count as its users, so they
   * never keep it open, and are cut off when it ends.
   */
  open(): CommandRunner | undefined {
    const entries = [...this.#expired, ...this.#current.values()];
    return entries.findLast(({ transport }) => transport.hasLogin)?.transport;
  }

  /** Makes the next command log in afresh. Running commands go on. */
  expire(): void {
    for (const entry of this.#current.values()) this.#expire(entry);
  }

  /** Ends every login, with the commands on it. */
  close(): void {
    this.expire();
    for (const { transport } of this.#expired) transport.close();
    this.#expired.clear();
  }

  #runner(key: () => Promise<string>, create: () => Transport): CommandRunner {
    let latest: Transport | undefined;
    return {
      get client(): string {
        return latest?.client ?? "SSH";
      },
      run: async (command, greet) => {
        let entry = this.#entry(await key(), create);
        if (entry.starts > 0 && entry.users === entry.closing) {
          latest = entry.transport;
          const running = this.#run(entry, command, greet).then((result) => ({ result }));
          const { starts } = entry;
          const answer = await waitAtMost(this.clock, IDLE_LOGIN_MS, running).catch(
            () => undefined,
          );
          if (answer) return answer.result;
          this.#expire(entry);
          if (entry.starts === starts && this.#expired.delete(entry)) entry.transport.close();
          entry = this.#entry(await key(), create);
        }
        latest = entry.transport;
        return this.#run(entry, command, greet);
      },
    };
  }

  #run<T>(entry: Entry, command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    const release = this.#hold(entry);
    entry.starts++;
    const holdAndGreet = (channel: Channel): Promise<T> => {
      void channel.ended.then(this.#hold(entry));
      return greet(countingClose(entry, channel));
    };
    return entry.transport.run(command, holdAndGreet).finally(release);
  }

  #entry(key: string, create: () => Transport): Entry {
    const entry: Entry = this.#current.get(key) ?? {
      key,
      transport: create(),
      expiry: this.clock.after(MAX_LOGIN_AGE_MS, () => this.#expire(entry)),
      users: 0,
      closing: 0,
      starts: 0,
    };
    const idle = [...this.#current.values()].filter(
      (other) => other !== entry && other.users === 0,
    );
    for (const oldest of idle.slice(0, -MAX_OTHER_IDLE_LOGINS)) this.#expire(oldest);
    this.#current.set(key, entry);
    return entry;
  }

  #hold(entry: Entry): () => void {
    entry.users++;
    return () => {
      entry.users--;
      this.#closeIfUnused(entry);
    };
  }

  #expire(entry: Entry): void {
    entry.expiry.cancel();
    if (this.#current.get(entry.key) === entry) this.#current.delete(entry.key);
    this.#expired.add(entry);
    this.#closeIfUnused(entry);
  }

  #closeIfUnused(entry: Entry): void {
    if (entry.users === 0 && this.#expired.delete(entry)) entry.transport.close();
  }
}

/** Counts the channel in `entry.closing` from its `close`, or the end of its input, to its end. */
function countingClose(entry: Entry, channel: Channel): Channel {
  let isCounted = false;
  const count = (): void => {
    if (isCounted) return;
    isCounted = true;
    entry.closing++;
    void channel.ended.then(() => entry.closing--);
  };
  const close = (): void => {
    channel.close();
    count();
  };
  channel.stdin.once("finish", count);
  return { ...channel, close };
}

/** The whole environment counts, since a ProxyCommand or a `Match exec` may read any of it. */
function loginKey(
  destination: Destination,
  { env, ...timeouts }: SshOptions,
  config: SshConfig | undefined,
): string {
  const variables = Object.entries(env).filter(([name]) => !SHELL_VARIABLES.test(name));
  const files = config
    ? [
        ...config.files,
        ...identityFiles(config),
        ...knownHostsFiles(config, "user"),
        ...knownHostsFiles(config, "global"),
      ]
    : [];
  return JSON.stringify([
    destination,
    timeouts,
    variables.sort(),
    [...(config?.values ?? [])],
    files.map(versionOf),
  ]);
}

function versionOf(file: string): string {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    return `${stats?.ino} ${stats?.size} ${stats?.ctimeMs}`;
  } catch {
    return "unreadable";
  }
}
