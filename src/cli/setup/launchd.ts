import type { SetupStep } from "./step.ts";

const NIX_DAEMON_PLIST = "/Library/LaunchDaemons/org.nixos.nix-daemon.plist";
const LABEL = "org.nixos.drover";
export const LAUNCHD_JOB = `/Library/LaunchDaemons/${LABEL}.plist`;
const PATH = "/nix/var/nix/profiles/default/bin:/usr/bin:/bin:/usr/sbin:/sbin";
/** The volume of the store may be mounted after the job has started. */
const AFTER_MOUNT = ["/bin/sh", "-c", '/bin/wait4path /nix/store && exec "$@"', "sh"];

export function launchdSteps(
  command: readonly string[],
  daemonVariables: Readonly<Record<string, string>>,
): SetupStep[] {
  return [
    {
      title:
        "With nix-daemon, for all its users, within the dict EnvironmentVariables (add it " +
        "if there is none)",
      file: NIX_DAEMON_PLIST,
      lines: Object.entries(daemonVariables).map(([name, value]) => entry(name, string(value))),
    },
    {
      title: "and, for metrics, pools and a scheduler that is always there",
      file: LAUNCHD_JOB,
      lines: plist([...AFTER_MOUNT, ...command, "serve"]),
    },
    {
      title: "and then, as root",
      lines: [
        `launchctl load ${LAUNCHD_JOB}`,
        `launchctl unload ${NIX_DAEMON_PLIST} && launchctl load ${NIX_DAEMON_PLIST}`,
      ],
    },
  ];
}

/** It does what deploy/drover.service does, and gives running builds an hour to finish too. */
function plist(words: readonly string[]): string[] {
  const entries = {
    Label: string(LABEL),
    ProgramArguments: `<array>${words.map(string).join("")}</array>`,
    EnvironmentVariables: `<dict>${entry("PATH", string(PATH))}</dict>`,
    RunAtLoad: "<true/>",
    KeepAlive: `<dict>${entry("SuccessfulExit", "<false/>")}</dict>`,
    ExitTimeOut: "<integer>3600</integer>",
    SoftResourceLimits: `<dict>${entry("NumberOfFiles", "<integer>65536</integer>")}</dict>`,
    StandardErrorPath: string("/var/log/drover.log"),
  };
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<plist version="1.0">',
    "<dict>",
    ...Object.entries(entries).map(([key, value]) => `  ${entry(key, value)}`),
    "</dict>",
    "</plist>",
  ];
}

function entry(key: string, value: string): string {
  return `<key>${key}</key>${value}`;
}

function string(text: string): string {
  return `<string>${text.replaceAll("&", "&amp;").replaceAll("<", "&lt;")}</string>`;
}
