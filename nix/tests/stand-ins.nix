# Stands in for nixpkgs' packages, and for the options of NixOS and of nix-darwin that the modules
# set or read. Each system declares only its own options, with the real types and defaults, and
# fails where the real one fails.
{ lib }:
let
  inherit (lib) mkIf types;
  inherit (types)
    anything
    attrsOf
    bool
    either
    int
    lines
    listOf
    nullOr
    path
    raw
    str
    ;

  package = name: version: {
    type = "derivation";
    name = "${name}-${version}";
    pname = name;
    inherit version;
    outPath = "${builtins.storeDir}/${lib.fixedWidthString 32 "0" ""}-${name}";
    out = package name version;
  };

  option = type: default: lib.mkOption { inherit type default; };
  required = type: lib.mkOption { inherit type; };
  list = type: option (listOf type) [ ];
  table = type: option (attrsOf type) { };
  tableOf = options: table (types.submodule { inherit options; });

  etcFile = {
    source = required path;
    text = option (nullOr lines) null;
  };
  user = {
    shell = required (either types.package path);
    openssh.authorizedKeys.keys = list types.singleLineStr;
  };
  group =
    { name, ... }:
    {
      options = {
        name = option str name;
        gid = option (nullOr int) null;
        members = list str;
      };
    };

  both =
    { config, ... }:
    {
      options = {
        assertions = list raw;
        warnings = list str;
        environment.systemPackages = list types.package;
        nix.enable = option bool true;
        users.groups = table (types.submodule group);
      };
      config.environment.etc = mkIf config.nix.enable {
        "nix/nix.conf".source = package "nix.conf" "0";
      };
    };

  # NixOS 24.11 has these. `newerNixos` has what came later.
  nixos = {
    imports = [
      both
      (lib.mkAliasOptionModule [ "services" "sshd" "enable" ] [ "services" "openssh" "enable" ])
    ];
    options = {
      environment.etc = tableOf (etcFile // { mode = option str "symlink"; });
      networking.proxy.envVars = table str;
      nix.distributedBuilds = option bool false;
      nix.package = option types.package (package "nix" "2.28.4");
      nix.settings = table anything;
      programs.ssh.package = option types.package (package "openssh" "0");
      services.openssh.enable = option bool false;
      services.openssh.settings = {
        AllowGroups = option (nullOr (listOf str)) null;
        AllowUsers = option (nullOr (listOf str)) null;
        KbdInteractiveAuthentication = option (nullOr bool) true;
        PasswordAuthentication = option (nullOr bool) true;
      };
      systemd.packages = list types.package;
      systemd.services = tableOf {
        environment = table str;
        path = list (either types.package str);
        reloadTriggers = list raw;
        restartTriggers = list raw;
        stopIfChanged = option bool true;
        wantedBy = list str;
      };
      users.users = tableOf (
        user
        // {
          group = required str;
          isSystemUser = option bool false;
        }
      );
    };
  };

  newerNixos =
    { config, ... }:
    {
      imports = [ nixos ];
      options.nix.daemon.enable = option bool config.nix.enable;
      options.nix.daemonUser = option str "root";
    };

  darwin =
    { config, ... }:
    let
      managed =
        type: default:
        option type (if config.nix.enable then default else throw "nix.enable is off");
      script.text = option lines "";
    in
    {
      imports = [ both ];
      options = {
        environment.etc = tableOf etcFile;
        environment.variables = table (either str (listOf str));
        launchd.daemons = tableOf {
          command = option str "";
          environment = table str;
          path = list (either path str);
          serviceConfig = table anything;
        };
        nix.distributedBuilds = managed bool false;
        nix.package = managed types.package (package "nix" "2.28.4");
        nix.settings = managed (attrsOf anything) { };
        # With null, System Settings decides.
        services.openssh.enable = option (nullOr bool) null;
        # nix-darwin runs only the scripts whose names it knows.
        system.activationScripts = {
          extraActivation = script;
          postActivation = script;
        };
        users.knownGroups = list str;
        users.knownUsers = list str;
        users.users = tableOf (
          user
          // {
            gid = required int;
            uid = required int;
          }
        );
      };
    };
in
{
  inherit
    darwin
    newerNixos
    nixos
    package
    ;

  pkgs = {
    callPackage = _: _: package "drover" "0";
    formats.toml = _: {
      type = attrsOf anything;
      generate = name: value: package name "0" // { inherit value; };
    };
    writeText = name: _: package name "0";
  }
  // lib.genAttrs [ "bash" "bashInteractive" "gzip" "util-linux" "zstd" ] (name: package name "0");
}
