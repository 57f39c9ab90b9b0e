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

  # sshd keeps the first value that it reads, so this comes after services.openssh.extraConfig.
  keysOnlyFile = "/etc/ssh/sshd_config.d/900-drover.conf";
in
{
  imports = [ ./common.nix ];

  config = mkIf (cfg.enable && config.nix.enable) (
    lib.mkMerge [
      {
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

        # If Remote Login is limited to some users, they are this group. Otherwise there is no such
        # group, and making it would lock everyone else out.
        system.activationScripts.postActivation.text = ''
          if dscl . -read /Groups/com.apple.access_ssh >/dev/null 2>&1; then
            dseditgroup -o edit -a ${lib.escapeShellArg user} -t user com.apple.access_ssh
          fi
        '';
      })

      # Remote Login may have been turned on in System Settings, which only the Mac itself can tell.
      # This runs before nix-darwin turns it on. The file is not in environment.etc, because sshd
      # stays on when the module is removed, and should not start to accept passwords then.
      (mkIf cfg.gateway.turnsOnSshd {
        system.activationScripts.extraActivation.text = ''
          if [[ $(systemsetup -getremotelogin) == *Off ]]; then
            mkdir -p ${dirOf keysOnlyFile}
            for setting in PasswordAuthentication KbdInteractiveAuthentication; do
              # sshd_config includes this file at its top, so a line here would beat one there.
              grep -qi "^$setting" /etc/ssh/sshd_config || echo "$setting no"
            done >${keysOnlyFile}
          fi
        '';
      })
    ]
  );
}
