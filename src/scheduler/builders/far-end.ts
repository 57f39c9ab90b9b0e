import { quote } from "shlex";
import type { SshAddress } from "../../machines/index.ts";
import type { ConnectionOptions } from "../../nix/index.ts";
import type { CommandRunner } from "../../ssh/index.ts";
import type { FarEnd } from "../../stores/index.ts";
import { awaitReady, commandsOfNix, transferScript } from "../../stores/index.ts";
import type { RemoteShell } from "./remote-shell.ts";

export interface FarEndDeps extends ConnectionOptions {
  readonly runner: CommandRunner;
  readonly address: SshAddress;
  readonly shell: RemoteShell;
  /** A Drover gateway has no shell, but takes the same requests as a command. */
  readonly isGateway: boolean;
  openCompressed: FarEnd["openCompressed"];
}

/** Any other program might give each session a store of its own, as a new container would. */
export function startsPlainNix({ remoteProgram = "nix-store" }: SshAddress): boolean {
  return /^(\S*\/)?nix-(store|daemon)( |$)/.test(remoteProgram);
}

export function farEndOf(deps: FarEndDeps): FarEnd {
  const { runner, address, shell, isGateway, openCompressed } = deps;
  const { remoteProgram = "nix-store", remoteStore } = address;
  const program = remoteProgram.replace(/nix-daemon(?= |$)/, "nix-store");
  const commands = commandsOfNix(
    remoteStore ? `${program} --store ${quote(remoteStore)}` : program,
  );
  return {
    openCompressed,
    async startTransfer(request) {
      if (await runner.isExclusive?.()) return undefined;
      const command = `drover transfer ${quote(JSON.stringify(request))}`;
      if (isGateway) return runner.run(command, (channel) => awaitReady(channel, deps));
      if (!shell.refusals.mayAsk || !startsPlainNix(address)) return undefined;
      return runner.run("/bin/sh", (channel) => {
        channel.stdin.write(transferScript(request, commands));
        return awaitReady(channel, deps);
      });
    },
  };
}
