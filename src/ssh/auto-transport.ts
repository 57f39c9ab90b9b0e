import { OpenSshTransport } from "./openssh.ts";
import { resolveLogin } from "./resolve-login.ts";
import { readSshConfig, type SshConfig } from "./ssh-config.ts";
import { sshFailureOf } from "./ssh-error.ts";
import { LoginRefusedError } from "./ssh2-connection.ts";
import { Ssh2Transport } from "./ssh2-pool.ts";
import type { Channel, Destination, SshOptions, Transport } from "./transport.ts";

interface Clients {
  readonly openSsh: OpenSshTransport;
  readonly ssh2?: Ssh2Transport;
}

/**
 * Uses `ssh2` where it can honour the user's configuration, and `ssh` elsewhere. A login that
 * `ssh2` is refused goes to `ssh` too, which may know another way in, and otherwise fails in
 * words that people know.
 */
export class AutoTransport implements Transport {
  client = "SSH";
  #clients: Promise<Clients> | undefined;
  #latest: Transport | undefined;
  #ssh2Refused = false;

  /** `config` spares asking ssh for its configuration, if the caller has done that already. */
  constructor(
    readonly destination: Destination,
    readonly options: SshOptions,
    readonly config?: Promise<SshConfig | undefined>,
  ) {}

  get hasLogin(): boolean {
    return this.#latest?.hasLogin ?? false;
  }

  async run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    this.#clients ??= this.#chooseClients();
    const { openSsh, ssh2 } = await this.#clients;
    this.#latest = ssh2 && !this.#ssh2Refused ? ssh2 : openSsh;
    if (this.#latest === openSsh) return openSsh.run(command, greet);
    try {
      return await this.#latest.run(command, greet);
    } catch (refusal) {
      if (!(refusal instanceof LoginRefusedError)) throw refusal;
      this.#ssh2Refused = true;
      this.#latest = openSsh;
      this.client = `OpenSSH, because ssh2 reported: ${refusal.message}`;
      return openSsh.run(command, greet).catch((error: Error) => {
        throw sshFailureOf(error) === "not-installed" ? refusal : error;
      });
    }
  }

  close(): void {
    const closeBoth = ({ openSsh, ssh2 }: Clients): void => {
      openSsh.close();
      ssh2?.close();
    };
    this.#clients?.then(closeBoth, () => {});
  }

  async #chooseClients(): Promise<Clients> {
    const config = await (this.config ?? readSshConfig(this.destination, this.options));
    const login = config
      ? await resolveLogin(this.destination, config, this.options.env)
      : "ssh -G failed";
    const openSsh = new OpenSshTransport(this.destination, config, this.options);
    this.client = typeof login === "string" ? `OpenSSH, because ${login}` : "ssh2";
    return typeof login === "string"
      ? { openSsh }
      : { openSsh, ssh2: new Ssh2Transport(login, this.options) };
  }
}
