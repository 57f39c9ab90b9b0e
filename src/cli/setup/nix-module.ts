import type { SetupStep } from "./step.ts";

const SYSTEMS = {
  nixos: { name: "NixOS", outputs: "nixosModules", file: "nixos.nix", rebuild: "nixos-rebuild" },
  "nix-darwin": {
    name: "nix-darwin",
    outputs: "darwinModules",
    file: "darwin.nix",
    rebuild: "darwin-rebuild",
  },
} as const;

/** These systems make /etc from their configuration, so files that are put there do not last. */
export function moduleSteps(host: keyof typeof SYSTEMS, canUseHook: boolean): SetupStep[] {
  const { name, outputs, file, rebuild } = SYSTEMS[host];
  return [
    {
      title: `For all users of ${name}, with Drover's repository as the flake input "drover"`,
      file: "your system's configuration",
      lines: [
        `imports = [ inputs.drover.${outputs}.default ]; # or /path/to/drover/nix/${file}`,
        "services.drover.enable = true;",
        ...(canUseHook
          ? []
          : ["services.drover.hook.enable = false; # This Lix can use only the gateway."]),
      ],
    },
    { title: "and then, as root", lines: [`${rebuild} switch`] },
  ];
}
