import { OpenSshTransport } from "./openssh.ts";
import { resolveLogin } from "./resolve-login.ts";
import { LoginRefusedError } from "./ssh2-connection.ts";
import { Ssh2Transport } from "./ssh2-pool.ts";
import type { Channel, Destination, SshOptions, Transport } from "./transport.ts";

/**
 * Uses `ssh2` where it can honour the user's configuration, and `ssh` elsewhere. A login that `ssh2` is refused goes to
 * `ssh` too, which may know another way in, and otherwise complains in words that people know.
 */
export class AutoTransport implements Transport {
  client = "SSH";
  readonly #destination: Destination;
  readonly #options: SshOptions;
  readonly #openSsh: OpenSshTransport;
  #ssh2: Promise<Ssh2Transport | undefined> | undefined;
  #ssh2Refused = false;

  constructor(destination: Destination, options: SshOptions) {
    this.#destination = destination;
    this.#options = options;
    this.#openSsh = new OpenSshTransport(destination, options);
  }

  async run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    this.#ssh2 ??= this.#prepareSsh2();
    const ssh2 = await this.#ssh2;
    if (!ssh2 || this.#ssh2Refused) return this.#openSsh.run(command, greet);
    try {
      return await ssh2.run(command, greet);
    } catch (refusal) {
      if (!(refusal instanceof LoginRefusedError)) throw refusal;
      this.#ssh2Refused = true;
      this.client = `OpenSSH, because ssh2 reported: ${refusal.message}`;
      return this.#openSsh.run(command, greet).catch((complaint: Error) => {
        throw complaint.message.includes("ssh is not on the PATH") ? refusal : complaint;
      });
    }
  }

  close(): void {
    this.#openSsh.close();
    this.#ssh2?.then(
      (ssh2) => ssh2?.close(),
      () => {},
    );
  }

  async #prepareSsh2(): Promise<Ssh2Transport | undefined> {
    const login = await resolveLogin(this.#destination, this.#options);
    this.client = typeof login === "string" ? `OpenSSH, because ${login}` : "ssh2";
    return typeof login === "string" ? undefined : new Ssh2Transport(login, this.#options);
  }
}
