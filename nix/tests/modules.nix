# Evaluates both modules and the package with nixpkgs' lib alone, and returns the tests' names.
#   nix-instantiate --eval --strict nix/tests/modules.nix --arg lib 'import <nixpkgs/lib>'
{
  lib,
  standIns ? import ./stand-ins.nix { inherit lib; },
}:
let
  inherit (lib) hasInfix mkDefault;
  inherit (standIns) package pkgs;

  key = "ssh-ed25519 AAAA ci@example";
  hook = "${package "drover" "0"}/lib/drover/bin/drover-hook";
  withClient.services.drover.gateway.clients.ci.keys = [ key ];

  evaluateOn =
    host: module: more:
    (lib.evalModules {
      specialArgs = { inherit pkgs; };
      modules = [
        host
        module
        { services.drover.enable = mkDefault true; }
        more
      ];
    }).config;
  gatewayOn =
    evaluate: more:
    evaluate {
      imports = [
        withClient
        more
      ];
    };

  complaints = config: map (a: a.message) (lib.filter (a: !a.assertion) config.assertions);
  refuses = config: text: lib.any (hasInfix text) (complaints config);
  tomlOf = config: config.environment.etc."drover/config.toml".source.value;

  commonTests =
    evaluate: daemonVariables:
    let
      drover = options: evaluate { services.drover = options; };
      withLix =
        version: options:
        evaluate {
          nix.package = package "lix" version;
          services.drover = options;
        };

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
        !(nix.settings ? build-hook)
        && !nix.distributedBuilds
        && !(environment.etc ? "drover/config.toml")
        && !lib.any (installed: lib.getName installed == "drover") environment.systemPackages;

      "without nix.enable it says so, and does nothing else" =
        let
          config = gatewayOn evaluate { nix.enable = false; };
        in
        lib.length (complaints config) == 1
        && refuses config "needs nix.enable"
        && !((config.systemd.services or config.launchd.daemons) ? drover)
        && !(config.environment.etc ? "drover/config.toml")
        && !(config.users.users ? drover);

      "without the hook it still reads the machines file" =
        let
          config = drover { hook.enable = false; };
        in
        !(config.nix.settings ? build-hook)
        && tomlOf config == { builders = "@/etc/nix/machines"; };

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

      "only clients turn sshd on, and any other definition wins" =
        let
          isOnWith =
            on: (gatewayOn evaluate { services.openssh.enable = on; }).services.openssh.enable;
        in
        gateway.services.openssh.enable
        && plain.services.openssh.enable != true
        && !isOnWith false
        && !isOnWith (mkDefault false);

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

  nixosTests =
    evaluate:
    let
      gateway = gatewayOn evaluate;
      passwordsAre =
        allowed: config:
        with config.services.openssh.settings;
        PasswordAuthentication == allowed && KbdInteractiveAuthentication == allowed;
      warningsWith = settings: (gateway { services.openssh = { inherit settings; }; }).warnings;
      warnsOf = list: lib.any (hasInfix list) (warningsWith { ${list} = [ "wheel" ]; });
      service = (evaluate { }).systemd.services.drover;
    in
    commonTests evaluate (config: config.systemd.services.nix-daemon.environment)
    // {
      "the service has its programs, and reloads for its own settings and Nix's" =
        lib.subtractLists (map lib.getName service.path) [
          "nix"
          "openssh"
          "bash"
          "zstd"
          "util-linux"
        ] == [ ]
        &&
          map lib.getName service.reloadTriggers == [
            "drover.toml"
            "nix.conf"
          ];

      "an sshd that runs only for the gateway takes no password" = passwordsAre false (gateway { });

      "an sshd that runs anyway keeps its logins" = lib.all (passwordsAre true) [
        (gateway { services.openssh.enable = true; })
        (gateway { services.openssh.enable = mkDefault true; })
        (gateway { services.sshd.enable = true; })
        (evaluate { })
      ];

      "passwords can be allowed again" = passwordsAre true (gateway {
        services.openssh.settings.PasswordAuthentication = true;
        services.openssh.settings.KbdInteractiveAuthentication = mkDefault true;
      });

      "it warns if sshd's lists leave the gateway's user out" =
        warnsOf "AllowUsers"
        && warnsOf "AllowGroups"
        && warningsWith { } == [ ]
        && warningsWith { AllowUsers = [ "dro*@10.0.0.0/8" ]; } == [ ]
        && warningsWith { AllowGroups = [ "drover" ]; } == [ ]
        &&
          (gateway {
            services.openssh.settings.AllowGroups = [ "ssh" ];
            users.groups.ssh.members = [ "drover" ];
          }).warnings == [ ];
    };

  newerNixosTests =
    evaluate:
    let
      unprivileged =
        enable:
        gatewayOn evaluate {
          nix.daemonUser = "nix-daemon";
          services.drover.hook = { inherit enable; };
        };
    in
    nixosTests evaluate
    // {
      "an unprivileged nix-daemon is refused the hook, but not the gateway" =
        refuses (unprivileged true) ''nix.daemonUser = "nix-daemon"''
        && refuses (unprivileged true) "hook.enable = false"
        && complaints (unprivileged false) == [ ];

      "a host without nix-daemon gets no unit of that name" =
        !((evaluate { nix.daemon.enable = false; }).systemd.services ? nix-daemon);
    };

  darwinTests =
    evaluate:
    let
      gateway = gatewayOn evaluate;
      scriptHas =
        name: text: config:
        hasInfix text config.system.activationScripts.${name}.text;
      addsUser = scriptHas "postActivation" "-t user com.apple.access_ssh";
      refusesPasswords = scriptHas "extraActivation" "PasswordAuthentication";
    in
    commonTests evaluate (
      config: config.launchd.daemons.nix-daemon.serviceConfig.EnvironmentVariables
    )
    // {
      "the gateway's user may use Remote Login" =
        addsUser (gateway { })
        && addsUser (gateway { services.openssh.enable = true; })
        && !addsUser (evaluate { });

      "passwords are refused only where the gateway may turn Remote Login on" =
        refusesPasswords (gateway { })
        && !refusesPasswords (gateway { services.openssh.enable = true; })
        && !refusesPasswords (gateway { services.openssh.enable = null; })
        && !refusesPasswords (evaluate { });
    };

  packageTests =
    let
      # The arguments that the package gives to buildNpmPackage.
      argumentsFor =
        build: host:
        import ../package.nix {
          inherit lib;
          stdenv.buildPlatform = lib.systems.elaborate build;
          stdenv.hostPlatform = lib.systems.elaborate host;
          buildNpmPackage = lib.id;
          buildPackages.nodejs = package "build-nodejs" "0";
          callPackage = _: _: lib.id;
          importNpmLock.__functor = _: lib.id;
          installShellFiles = null;
          makeBinaryWrapper = null;
          nodejs = package "host-nodejs" "0" // {
            meta.mainProgram = "node";
          };
          openssh = package "openssh" "0";
        };
      cross = argumentsFor "x86_64-linux" "aarch64-linux";
      fetched = lib.attrNames cross.npmDeps.packageSourceOverrides;
    in
    {
      "a cross build fetches the esbuild of the build platform" =
        lib.filter (hasInfix "@esbuild/") fetched == [ "node_modules/@esbuild/linux-x64" ];

      "a cross build gives the hook the Node of the host platform" =
        hasInfix "-host-nodejs/bin/node >$home/build/node-path" cross.installPhase
        && map lib.getName cross.disallowedReferences == [ "build-nodejs" ];

      "the install check runs only where the build platform can run the program" =
        (argumentsFor "x86_64-linux" "x86_64-linux").doInstallCheck
        && (argumentsFor "x86_64-linux" "i686-linux").doInstallCheck
        && !cross.doInstallCheck;
    };

  run =
    system:
    lib.mapAttrsToList (
      name: passed: if passed then "${system}: ${name}" else throw "failed: ${system}: ${name}"
    );
in
run "NixOS" (nixosTests (evaluateOn standIns.nixos ../nixos.nix))
++ run "newer NixOS" (newerNixosTests (evaluateOn standIns.newerNixos ../nixos.nix))
++ run "nix-darwin" (darwinTests (evaluateOn standIns.darwin ../darwin.nix))
++ run "package" packageTests
