# services.drover for NixOS. The unit itself is deploy/drover.service, which the package has.
{
  config,
  lib,
  pkgs,
  ...
}:
let
  inherit (lib) mkIf;
  cfg = config.services.drover;
  inherit (cfg) settings;

  # The scheduler reloads every setting but these.
  fixedSettings = builtins.toJSON [
    (settings.environmentFile or null)
    (settings.fleet or null)
    (settings.database or null)
    (settings.gateway.store or null)
    (settings ? hydra)
  ];
in
{
  imports = [ ./common.nix ];

  config = mkIf cfg.enable (
    lib.mkMerge [
      {
        systemd.packages = [ cfg.package ];
        systemd.services.drover = {
          wantedBy = [ "multi-user.target" ];
          path = [
            config.nix.package
            config.programs.ssh.package
            pkgs.bash
            pkgs.zstd
          ];
          environment = config.networking.proxy.envVars;
          reloadTriggers = [
            config.environment.etc."drover/config.toml".source
            config.environment.etc."nix/nix.conf".source
          ];
          restartTriggers = [ fixedSettings ];
          stopIfChanged = false;
        };
      }

      (mkIf cfg.hook.enable {
        # nix-daemon is not ordered after Drover, whose restart may wait for a long build.
        systemd.services.nix-daemon.environment.NIX_CONFIG = cfg.hook.setting;
        environment.etc."drover/root-nix.conf" = {
          text = "${cfg.hook.setting}\n";
          mode = "0600";
        };
      })

      (mkIf (cfg.gateway.clients != { }) {
        users.groups.${cfg.gateway.user} = { };
        users.users.${cfg.gateway.user} = {
          isSystemUser = true;
          group = cfg.gateway.user;
          # sshd runs a forced command through the user's shell.
          shell = pkgs.bashInteractive;
        };
      })
    ]
  );
}
