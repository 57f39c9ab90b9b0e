# The options of services.drover, and what follows from them on both NixOS and nix-darwin.
{
  config,
  lib,
  options,
  pkgs,
  ...
}:
let
  inherit (lib) mkDefault mkIf mkOption types;
  cfg = config.services.drover;
  toml = pkgs.formats.toml { };

  nixVersion = lib.getVersion config.nix.package;
  isLix = lib.getName config.nix.package == "lix";
  hook = "${cfg.package}/lib/drover/bin/drover-hook";

  # This is weaker than mkDefault, so any other definition wins, and `highestPrio` shows if one did.
  lastResort = 1400;

  clients = cfg.gateway.clients;
  authorizedKeysOf =
    name: client:
    let
      flags = lib.optionalString (!client.trusted) " --untrusted";
      command = "${cfg.package}/bin/drover gateway --client ${name}${flags}";
    in
    map (key: ''restrict,command="${command}" ${key}'') client.keys;

  clientOptions = {
    keys = mkOption {
      type = types.listOf (types.strMatching "(ssh|ecdsa|sk)-[^ \n]+ [A-Za-z0-9+/=]+( [^\n]*)?");
      example = [ "ssh-ed25519 AAAA…" ];
      description = "The client's public SSH keys, without options.";
    };
    trusted = mkOption {
      type = types.bool;
      default = false;
      description = ''
        Whether the client may put any contents under an input-addressed path, as one of Nix's
        `trusted-users` may. An untrusted client can still send whole graphs.
      '';
    };
  };
in
{
  options.services.drover = {
    enable = lib.mkEnableOption "Drover, a remote-build scheduler and EC2 provisioner for Nix";

    package = mkOption {
      type = types.package;
      default = pkgs.callPackage ./package.nix { };
      defaultText = lib.literalMD "Drover, built with this system's `pkgs`";
      description = "The package to run.";
    };

    settings = mkOption {
      inherit (toml) type;
      default = { };
      example = {
        logs.http = true;
        gateway.shares.ci = 300;
      };
      description = ''
        The contents of {file}`/etc/drover/config.toml`, which every user can read. Give keys,
        tokens and `environmentFile` as the paths of files outside the store, in quotes.
      '';
    };

    hook.enable = mkOption {
      type = types.bool;
      default = true;
      description = "Whether this host's own Nix builds through Drover.";
    };

    hook.setting = mkOption {
      type = types.str;
      default = "build-hook = ${hook}";
      internal = true;
      readOnly = true;
      description = "The line of nix.conf that names the hook.";
    };

    gateway.user = mkOption {
      type = types.str;
      default = "drover";
      description = "The user and group that are made for the gateway's clients to log in as.";
    };

    gateway.clients = mkOption {
      type = types.attrsOf (types.submodule { options = clientOptions; });
      default = { };
      example.ci.keys = [ "ssh-ed25519 AAAA…" ];
      description = ''
        Who may use this farm as a store or as a builder, by name. If nothing else turns sshd on,
        this does, for logins by key only.
      '';
    };

    gateway.turnsOnSshd = mkOption {
      type = types.bool;
      default = options.services.openssh.enable.highestPrio == lastResort;
      internal = true;
      readOnly = true;
      description = "Whether the gateway is this configuration's only reason to run sshd.";
    };
  };

  config = mkIf cfg.enable (
    lib.mkMerge [
      {
        assertions = [
          {
            assertion = config.nix.enable;
            message = ''
              services.drover needs nix.enable, because it changes the settings of Nix and of
              nix-daemon. If something else manages Nix, install the package and run "drover setup".
            '';
          }
        ];
      }

      # Without nix.enable, reading Nix's other options throws, which would hide the assertion.
      (mkIf config.nix.enable {
        assertions = [
          {
            assertion = !(cfg.hook.enable && isLix && lib.versionAtLeast nixVersion "2.94");
            message = ''
              Lix ${nixVersion} cannot run Drover's build hook, because Lix 2.94 changed the
              protocol. Set services.drover.hook.enable = false and build through the gateway, or
              set nix.package to Nix.
            '';
          }
        ]
        ++ map (name: {
          assertion = name != "local" && builtins.match "[A-Za-z0-9_.@-]{1,64}" name != null;
          message = ''
            services.drover.gateway.clients."${name}": a client's name has up to 64 letters, digits
            and any of "_.@-", and is not "local".
          '';
        }) (lib.attrNames clients)
        ++ import ./secret-assertions.nix { inherit lib cfg; };

        environment.systemPackages = [ cfg.package ];
        environment.etc."drover/config.toml".source = toml.generate "drover.toml" cfg.settings;

        # Without distributed builds, Nix's own `builders` is empty.
        services.drover.settings = mkIf (!config.nix.distributedBuilds) {
          builders = mkDefault "@/etc/nix/machines";
        };
      })

      (mkIf (config.nix.enable && cfg.hook.enable) {
        nix.distributedBuilds = mkDefault true;
        # Lix warns of this setting, and a warning fails the check of nix.conf.
        nix.settings = mkIf (!isLix) { build-hook = hook; };
        # Nix 2.25 to 2.33 ignore build-hook in the system's nix.conf, but not in this one. Root
        # needs it, because its Nix does not go through the daemon. Only root can read the included
        # file, since the daemon would warn any untrusted user who passed the setting on.
        environment.etc."xdg/nix/nix.conf".text = ''
          !include /etc/drover/root-nix.conf
        '';
      })

      (mkIf (config.nix.enable && clients != { }) {
        services.drover.settings.gateway.group = cfg.gateway.user;
        services.openssh.enable = lib.mkOverride lastResort true;
        users.users.${cfg.gateway.user}.openssh.authorizedKeys.keys = lib.concatLists (
          lib.mapAttrsToList authorizedKeysOf clients
        );
      })
    ]
  );
}
