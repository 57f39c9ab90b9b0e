import { readFileSync } from "node:fs";
import { join } from "node:path";
import { PACKAGE_DIR } from "../../relay/index.ts";
import type { SetupStep } from "./step.ts";

export const SYSTEMD_UNIT = "/etc/systemd/system/drover.service";

export function systemdSteps(
  command: readonly string[],
  daemonVariables: Readonly<Record<string, string>>,
): SetupStep[] {
  const unit = readFileSync(join(PACKAGE_DIR, "deploy/drover.service"), "utf8").replace(
    /^ExecStart=.*$/m,
    () => `ExecStart=${command.map(unitWord).join(" ")} serve`,
  );
  return [
    {
      title: "With nix-daemon, for all its users",
      file: "/etc/systemd/system/nix-daemon.service.d/drover.conf",
      lines: [
        "[Unit]",
        // With "After", nix-daemon could not start while a stop of Drover waits for a build.
        "Wants=drover.service",
        "[Service]",
        ...Object.entries(daemonVariables).map(
          ([name, value]) => `Environment=${unitWord(`${name}=${value}`)}`,
        ),
      ],
    },
    {
      title: "and, for metrics, pools and a scheduler that is always there",
      file: SYSTEMD_UNIT,
      lines: unit.trimEnd().split("\n"),
    },
    {
      title: "and then, as root",
      lines: ["systemctl daemon-reload && systemctl enable drover && systemctl restart nix-daemon"],
    },
  ];
}

function unitWord(text: string): string {
  return JSON.stringify(text.replaceAll("%", "%%"));
}
