import { readFileSync } from "node:fs";
import { join } from "node:path";
import { quote } from "shlex";
import { type NixVersion, nixVersion } from "../../daemon/index.ts";
import { PACKAGE_DIR } from "../../relay/index.ts";
import { printJson } from "../output.ts";

export const HOOK = join(PACKAGE_DIR, "bin/drover-hook");

interface Step {
  readonly title: string;
  readonly file?: string;
  readonly lines: readonly string[];
}

/** These releases overwrite a `build-hook` that comes from the system's nix.conf. */
export function ignoresSystemFile({ lix, minor }: NixVersion): boolean {
  return !lix && minor >= 25 && minor <= 33;
}

/** Says why this Nix cannot run the hook however it is set up, or nothing if it can. */
export function whyNoHook(version: NixVersion | undefined): string | undefined {
  if (version?.lix && version.minor >= 94)
    return (
      `Lix ${version.text} cannot run a build hook of this kind. Name Drover's gateway as its ` +
      "builder instead"
    );
  if (/\s/.test(HOOK))
    return `Nix splits build-hook at spaces. Install Drover elsewhere than ${PACKAGE_DIR}`;
  return undefined;
}

export function setup({ json }: { json?: boolean }): number {
  const version = nixVersion();
  const obstacle = whyNoHook(version);
  if (obstacle) throw new Error(obstacle);
  const steps = stepsFor(version, process.platform);
  if (json) printJson({ nixVersion: version?.text, hook: HOOK, steps });
  else {
    const intro = version
      ? `# For Nix ${version.text}.`
      : "# No Nix is on the PATH. These lines work with every version.";
    const blocks = steps.map(({ title, file, lines }) =>
      [`# ${title}${file ? `, in ${file}` : ""}:`, ...lines].join("\n"),
    );
    console.log([intro, ...blocks].join("\n\n"));
  }
  return 0;
}

export function stepsFor(version: NixVersion | undefined, platform: NodeJS.Platform): Step[] {
  const setting = `build-hook = ${HOOK}`;
  const withoutDaemon: Step =
    version && !ignoresSystemFile(version)
      ? { title: "Without nix-daemon", file: "/etc/nix/nix.conf", lines: [setting] }
      : {
          title: "Without nix-daemon (Nix 2.25 to 2.33 ignore build-hook in the system's nix.conf)",
          file: "your shell's profile",
          lines: [`export NIX_CONFIG=${quote(setting)}`],
        };
  return [
    {
      title:
        "For one build, as root or a trusted user (nix-daemon silently keeps its own hook " +
        "for anyone else)",
      lines: [`nix-build --option build-hook ${quote(HOOK)}`],
    },
    ...(platform === "darwin" ? launchdSteps : systemdSteps)({
      NIX_CONFIG: setting,
      DROVER_NODE: process.execPath,
    }),
    {
      title: "and, for root's own builds, which do not go through nix-daemon",
      file: "~root/.config/nix/nix.conf",
      lines: [setting],
    },
    withoutDaemon,
  ];
}

function systemdSteps(variables: Readonly<Record<string, string>>): Step[] {
  return [
    {
      title: "With nix-daemon, for all its users",
      file: "/etc/systemd/system/nix-daemon.service.d/drover.conf",
      lines: [
        "[Unit]",
        "Wants=drover.service",
        "After=drover.service",
        "[Service]",
        ...Object.entries(variables).map(
          ([name, value]) => `Environment=${unitWord(`${name}=${value}`)}`,
        ),
      ],
    },
    {
      title: "and, for metrics, pools and a scheduler that is always there",
      file: "/etc/systemd/system/drover.service",
      lines: unit().trimEnd().split("\n"),
    },
    {
      title: "and then, as root",
      lines: ["systemctl daemon-reload && systemctl restart nix-daemon"],
    },
  ];
}

function launchdSteps(variables: Readonly<Record<string, string>>): Step[] {
  const file = "/Library/LaunchDaemons/org.nixos.nix-daemon.plist";
  const xml = (text: string): string => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  return [
    {
      title:
        "With nix-daemon, for all its users, within the dict EnvironmentVariables (add it " +
        "if there is none)",
      file,
      lines: Object.entries(variables).map(
        ([name, value]) => `<key>${name}</key><string>${xml(value)}</string>`,
      ),
    },
    { title: "and then, as root", lines: [`launchctl unload ${file} && launchctl load ${file}`] },
  ];
}

function unit(): string {
  const command = [process.execPath, join(PACKAGE_DIR, "bin/drover.js")].map(unitWord).join(" ");
  return readFileSync(join(PACKAGE_DIR, "deploy/drover.service"), "utf8").replace(
    "/usr/bin/env drover",
    () => command,
  );
}

function unitWord(text: string): string {
  return JSON.stringify(text.replaceAll("%", "%%"));
}
