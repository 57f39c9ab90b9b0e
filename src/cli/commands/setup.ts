import { readFileSync } from "node:fs";
import { join } from "node:path";
import { quote } from "shlex";
import { PACKAGE_DIR } from "../../relay/index.ts";
import { type NixVersion, nixVersion } from "../installed-nix.ts";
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

export function setup({ json }: { json?: boolean }): number {
  const version = nixVersion();
  if (version?.lix && version.minor >= 94) throw new Error(`Lix ${version.text} cannot run a build hook of this kind`);
  if (/\s/.test(HOOK)) throw new Error(`Nix splits build-hook at spaces. Install Drover elsewhere than ${PACKAGE_DIR}`);
  const steps = stepsFor(version);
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

function stepsFor(version: NixVersion | undefined): Step[] {
  const setting = `build-hook = ${HOOK}`;
  const withoutDaemon: Step =
    version && !ignoresSystemFile(version)
      ? { title: "Without nix-daemon", file: "/etc/nix/nix.conf", lines: [setting] }
      : {
          title: "Without nix-daemon (Nix 2.25 to 2.33 ignore build-hook in the system's nix.conf)",
          file: "your shell's profile",
          lines: [`export NIX_CONFIG=${quote(setting)}`],
        };
  const variables = [`NIX_CONFIG=${setting}`, `DROVER_NODE=${process.execPath}`];
  return [
    {
      title: "For one build, as root or a trusted user",
      lines: [`nix-build --option build-hook ${quote(HOOK)}`],
    },
    {
      title: "With nix-daemon",
      file: "/etc/systemd/system/nix-daemon.service.d/drover.conf",
      lines: [
        "[Unit]",
        "Wants=drover.service",
        "After=drover.service",
        "[Service]",
        ...variables.map((variable) => `Environment=${unitWord(variable)}`),
      ],
    },
    {
      title: "and, for metrics, pools and a scheduler that is always there",
      file: "/etc/systemd/system/drover.service",
      lines: unit().trimEnd().split("\n"),
    },
    { title: "and then", lines: ["systemctl daemon-reload && systemctl restart nix-daemon"] },
    withoutDaemon,
  ];
}

function unit(): string {
  const command = [process.execPath, join(PACKAGE_DIR, "bin/drover.js")].map(unitWord).join(" ");
  return readFileSync(join(PACKAGE_DIR, "deploy/drover.service"), "utf8").replace("/usr/bin/env drover", () => command);
}

function unitWord(text: string): string {
  return JSON.stringify(text.replaceAll("%", "%%"));
}
