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
  inherit (cfg.gateway) user;

  # Older releases of NixOS have neither option.
  hasDaemon = config.nix.daemon.enable or true;
  daemonUser = config.nix.daemonUser or "root";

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

  config = mkIf (cfg.enable && config.nix.enable) (
    lib.mkMerge [
      {
        systemd.packages = [ cfg.package ];
        systemd.services.drover = {
          wantedBy = [ "multi-user.target" ];
          path = [
            config.nix.package
            config.programs.ssh.package
            pkgs.bash
            pkgs.gzip
            pkgs.zstd
            # For unshare and mount, by which a post-build hook sees the gateway's outputs.
            pkgs.util-linux
          ];
          # As for nix-daemon, since the scheduler runs Nix too.
          environment = config.nix.envVars or { } // config.networking.proxy.envVars;
          reloadTriggers = [
            config.environment.etc."drover/config.toml".source
            config.environment.etc."nix/nix.conf".source
          ];
          restartTriggers = [ fixedSettings ];
          stopIfChanged = false;
        };
      }

      (mkIf cfg.hook.enable {
        assertions = [
          {
            assertion = daemonUser == "root";
            message = ''
              Drover's build hook cannot work with nix.daemonUser = "${daemonUser}". nix-daemon
              would run the hook as that user, and a hook talks only to a scheduler of its own user,
              but the service runs as root. Set nix.daemonUser = "root", or set
              services.drover.hook.enable = false and build through the gateway.
            '';
          }
        ];

        # nix-daemon is not ordered after Drover, whose stop waits for running builds.
        systemd.services.nix-daemon = mkIf hasDaemon { environment.NIX_CONFIG = cfg.hook.setting; };
        environment.etc."drover/root-nix.conf" = {
          text = "${cfg.hook.setting}\n";
          mode = "0600";
        };
      })

      (mkIf (cfg.gateway.clients != { }) {
        users.groups.${user} = { };
        users.users.${user} = {
          isSystemUser = true;
          group = user;
          # sshd runs a forced command through the user's shell.
          shell = pkgs.bashInteractive;
        };

        # NixOS's sshd accepts passwords by default, and opens its port in the firewall. This
        # priority is weaker than mkDefault's, so that any other definition wins.
        services.openssh.settings = mkIf cfg.gateway.turnsOnSshd {
          PasswordAuthentication = lib.mkOverride 1400 false;
          KbdInteractiveAuthentication = lib.mkOverride 1400 false;
        };

        warnings = import ./sshd-warnings.nix { inherit lib config user; };
      })
    ]
  );
}
