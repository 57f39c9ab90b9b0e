import { readFileSync } from "node:fs";
import { join } from "node:path";
import { DROVER } from "./lab.ts";
import { generateKey, SYSTEM, USER } from "./ssh-builder.ts";

/**
 * A real sshd whose keys each have `drover gateway` as their forced command. Returns each client's
 * `builders` line. A client whose name starts with "guest" is untrusted.
 */
export async function startGateway(lab, ...clients) {
  const keys = clients.map((name) => generateKey(join(lab.dir, `${name}.key`)));
  const entries = clients.map(
    (name, index) =>
      `restrict,command="${DROVER} gateway --client ${name}${name.startsWith("guest") ? " --untrusted" : ""}" ${readFileSync(`${keys[index]}.pub`)}`,
  );
  const sshd = await lab.builder("gateway", {
    authorizedKeys: lab.write("authorized_keys", entries.join("")),
    env: lab.places,
  });
  // Older Nix cannot name a port.
  const lines = clients.map((name, index) => [
    name,
    (scheme = "ssh-ng") =>
      `${scheme}://${USER}@gateway ${SYSTEM},mips-linux ${keys[index]} 100 1 kvm,ca-derivations`,
  ]);
  lab.sshConfig(`Host gateway\nHostName 127.0.0.1\nPort ${sshd.port}`);
  lab.write("known_hosts", `[127.0.0.1]:${sshd.port} ${sshd.publicKey}\n`);
  const storeOf = (name) => `ssh-ng://${USER}@gateway?ssh-key=${keys[clients.indexOf(name)]}`;
  /** Runs a command line as that client, with plain ssh on `host`. */
  const sshFrom = (host, name, line) =>
    host.run(`${lab.bin}/ssh`, ["-i", keys[clients.indexOf(name)], `${USER}@gateway`, line]);
  return { sshd, storeOf, sshFrom, ...Object.fromEntries(lines) };
}
