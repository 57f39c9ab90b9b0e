# Evaluates both modules with the module system alone, and returns the names of the tests.
#   nix-instantiate --eval --strict nix/tests/modules.nix --arg lib 'import <nixpkgs/lib>'
{ lib }:
let
  inherit (lib) hasInfix mkOption types;

  package = name: version: {
    type = "derivation";
    name = "${name}-${version}";
    outPath = "${builtins.storeDir}/${lib.fixedWidthString 32 "0" ""}-${name}";
  };
  pkgs = {
    callPackage = _: _: package "drover" "0";
    formats.toml = _: {
      type = types.attrsOf types.anything;
      generate = _: builtins.toJSON;
    };
    writeText = name: _: package name "0";
  }
  // lib.genAttrs [ "bash" "bashInteractive" "zstd" ] (name: package name "0");

  # Stands in for the options of the system that the modules set or read.
  option = type: default: mkOption { inherit type default; };
  anything = option types.anything { };
  host.options = {
    assertions = option (types.listOf types.raw) [ ];
    environment.etc = anything;
    environment.systemPackages = option (types.listOf types.package) [ ];
    environment.variables = anything;
    launchd = anything;
    networking.proxy.envVars = anything;
    nix.enable = option types.bool true;
    nix.distributedBuilds = option types.bool false;
    nix.package = option types.package (package "nix" "2.28.4");
    nix.settings = anything;
    programs.ssh.package = option types.package (package "openssh" "0");
    services.openssh.enable = option types.bool false;
    system = anything;
    systemd = anything;
    users = anything;
  };

  key = "ssh-ed25519 AAAA ci@example";
  hook = "${package "drover" "0"}/lib/drover/bin/drover-hook";

  testsOf =
    module: daemonVariables:
    let
      evaluate =
        more:
        (lib.evalModules {
          specialArgs = { inherit pkgs; };
          modules = [
            host
            module
            {
              services.drover.enable = lib.mkDefault true;
              environment.etc."nix/nix.conf".source = "nix.conf";
            }
            more
          ];
        }).config;
      drover = options: evaluate { services.drover = options; };
      withLix =
        version: options:
        evaluate {
          nix.package = package "lix" version;
          services.drover = options;
        };
      complaints = config: map (a: a.message) (lib.filter (a: !a.assertion) config.assertions);
      refuses = config: text: lib.any (hasInfix text) (complaints config);
      tomlOf = config: builtins.fromJSON config.environment.etc."drover/config.toml".source;

      plain = drover { };
      gateway = drover {
        settings.gateway.shares.ci = 300;
        gateway.clients.ci.keys = [ key ];
        gateway.clients.release = {
          keys = [ key ];
          trusted = true;
        };
      };
    in
    {
      "enabling it is the whole set-up" =
        complaints plain == [ ]
        && plain.nix.distributedBuilds
        && plain.nix.settings.build-hook == hook
        && (daemonVariables plain).NIX_CONFIG == "build-hook = ${hook}"
        && tomlOf plain == { };

      "it changes nothing while it is off" =
        with drover { enable = false; };
        nix.settings == { } && !nix.distributedBuilds && environment.systemPackages == [ ];

      "without the hook it still reads the machines file" =
        let
          config = drover { hook.enable = false; };
        in
        config.nix.settings == { } && tomlOf config == { builders = "@/etc/nix/machines"; };

      "each key gets a forced command" =
        let
          command = "${package "drover" "0"}/bin/drover gateway --client";
        in
        gateway.users.users.drover.openssh.authorizedKeys.keys == [
          ''restrict,command="${command} ci --untrusted" ${key}''
          ''restrict,command="${command} release" ${key}''
        ]
        && (tomlOf gateway).gateway == {
          group = "drover";
          shares.ci = 300;
        };

      "a client's name cannot change the command" = refuses (drover {
        gateway.clients."a; sh".keys = [ key ];
      }) "a client's name";

      "a key cannot add a line" =
        let
          config = drover { gateway.clients.ci.keys = [ "${key}\n${key}" ]; };
        in
        !(builtins.tryEval (builtins.deepSeq config.services.drover.gateway true)).success;

      "only a Lix that cannot run the hook is refused" =
        refuses (withLix "2.94.0" { }) "hook.enable = false"
        && refuses (withLix "2.95.0-pre20260101" { }) "hook.enable = false"
        && complaints (withLix "2.94.0" { hook.enable = false; }) == [ ]
        && complaints (withLix "2.93.3" { }) == [ ];

      "secrets stay out of the store" =
        refuses (drover { settings.caches.a.secretKeyFile = ./vm.nix; }) "caches.a.secretKeyFile"
        && refuses (drover { settings.pools.a.sshKey = "${pkgs.bash}/key"; }) "pools.a.sshKey"
        && refuses (drover { settings.database = "postgres://a:b@c/d"; }) "has a password"
        && refuses (drover { settings.environmentFile = ./vm.nix; }) "environmentFile"
        &&
          complaints (drover {
            settings.environmentFile = "/run/secrets/env";
            settings.database = "postgres://a@c:5432/d";
            settings.logs.tokenFile = "/run/secrets/token";
          }) == [ ];
    };

  run =
    system:
    lib.mapAttrsToList (
      name: passed: if passed then "${system}: ${name}" else throw "failed: ${system}: ${name}"
    );
in
run "NixOS" (testsOf ../nixos.nix (config: config.systemd.services.nix-daemon.environment))
++ run "nix-darwin" (
  testsOf ../darwin.nix (
    config: config.launchd.daemons.nix-daemon.serviceConfig.EnvironmentVariables
  )
)
