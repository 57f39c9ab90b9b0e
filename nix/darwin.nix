# services.drover for nix-darwin.
{
  config,
  lib,
  pkgs,
  ...
}:
let
  inherit (lib) mkDefault mkIf;
  cfg = config.services.drover;
  inherit (cfg.gateway) user;

  # nix-darwin needs a fixed id. Its own services use those from 530 on.
  id = 599;
  configFile = config.environment.etc."drover/config.toml".source;
  rootNixConf = pkgs.writeText "drover-root-nix.conf" "${cfg.hook.setting}\n";
in
{
  imports = [ ./common.nix ];

  config = mkIf cfg.enable (
    lib.mkMerge [
      {
        assertions = [
          {
            assertion = config.nix.enable;
            message = ''
              services.drover needs nix.enable. If something else manages Nix, install the package
              and run "drover setup".
            '';
          }
        ];

        launchd.daemons.drover = {
          # The job names its configuration, so that launchd restarts it when that changes.
          command = "${cfg.package}/bin/drover serve --config ${configFile}";
          path = [
            config.nix.package
            pkgs.zstd
            "/usr/bin:/bin:/usr/sbin:/sbin"
          ];
          environment = lib.filterAttrs (
            name: _: name == "NIX_SSL_CERT_FILE"
          ) config.environment.variables;
          serviceConfig = {
            RunAtLoad = true;
            KeepAlive.SuccessfulExit = false;
            ExitTimeOut = 3600;
            SoftResourceLimits.NumberOfFiles = 65536;
            StandardErrorPath = "/var/log/drover.log";
          };
        };
      }

      (mkIf cfg.hook.enable {
        launchd.daemons.nix-daemon.serviceConfig.EnvironmentVariables.NIX_CONFIG = cfg.hook.setting;
        # nix-darwin otherwise sets this to its profiles alone, and root's Nix would miss the hook.
        environment.variables.XDG_CONFIG_DIRS = [ "/etc/xdg" ];
        # The files of environment.etc are links into the store, which everyone can read.
        system.activationScripts.postActivation.text = ''
          install -m 0600 ${rootNixConf} /etc/drover/root-nix.conf
        '';
      })

      (mkIf (cfg.gateway.clients != { }) {
        users.knownGroups = [ user ];
        users.knownUsers = [ user ];
        users.groups.${user}.gid = mkDefault id;
        users.users.${user} = {
          uid = mkDefault id;
          inherit (config.users.groups.${user}) gid;
          # sshd runs a forced command through the user's shell.
          shell = "/bin/sh";
        };
      })
    ]
  );
}
