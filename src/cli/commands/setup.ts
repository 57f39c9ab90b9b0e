import { quote } from "shlex";
import { type NixVersion, nixVersion } from "../../daemon/index.ts";
import { ignoresSystemFile, whyNoHook } from "../hook-support.ts";
import { printJson } from "../output.ts";
import { type HostKind, hostKind, type Installation, installation } from "../setup/installation.ts";
import { launchdSteps } from "../setup/launchd.ts";
import { moduleSteps } from "../setup/nix-module.ts";
import type { SetupStep } from "../setup/step.ts";
import { systemdSteps } from "../setup/systemd.ts";

export function setup({ json }: { json?: boolean }): void {
  const version = nixVersion();
  const host = hostKind(process.platform);
  const installed = installation();
  const steps = stepsFor(version, host, installed);
  if (json) printJson({ nixVersion: version?.text, host, hook: installed.hook, steps });
  else {
    const intro = version
      ? `# For Nix ${version.text}.`
      : "# No Nix is on the PATH. These lines work with every version.";
    const blocks = steps.map(({ title, file, lines }) =>
      [`# ${title}${file ? `, in ${file}` : ""}:`, ...lines].join("\n"),
    );
    console.log([intro, ...blocks].join("\n\n"));
  }
}

/** Throws if no lines could make this Nix use this Drover. */
export function stepsFor(
  version: NixVersion | undefined,
  host: HostKind,
  { hook, command, variables, isCollectable }: Installation,
): SetupStep[] {
  const obstacle = whyNoHook(version);
  const forOneBuild: SetupStep = {
    title:
      "For one build, as root or a trusted user (nix-daemon silently keeps its own hook " +
      "for anyone else)",
    lines: [`nix-build --option build-hook ${quote(hook)}`],
  };
  if (host === "nixos" || host === "nix-darwin")
    return obstacle ? moduleSteps(host, false) : [forOneBuild, ...moduleSteps(host, true)];
  if (obstacle) throw new Error(obstacle);
  if (isCollectable) return [forOneBuild, INSTALL_FIRST];

  const setting = `build-hook = ${hook}`;
  const serviceSteps = host === "macos" ? launchdSteps : systemdSteps;
  return [
    forOneBuild,
    ...serviceSteps(command, { NIX_CONFIG: setting, ...variables }),
    {
      title: "and, for root's own builds, which do not go through nix-daemon",
      file: "~root/.config/nix/nix.conf",
      lines: [setting],
    },
    withoutDaemon(version, setting),
  ];
}

const INSTALL_FIRST: SetupStep = {
  title:
    "For all builds, first put Drover in a profile on your PATH, so that Nix does not collect " +
    "it. In its repository, as root",
  lines: ["nix-env --install --file . && drover setup"],
};

function withoutDaemon(version: NixVersion | undefined, setting: string): SetupStep {
  if (version && !ignoresSystemFile(version))
    return { title: "Without nix-daemon", file: "/etc/nix/nix.conf", lines: [setting] };
  return {
    title: "Without nix-daemon (Nix 2.25 to 2.33 ignore build-hook in the system's nix.conf)",
    file: "your shell's profile",
    lines: [`export NIX_CONFIG=${quote(setting)}`],
  };
}
