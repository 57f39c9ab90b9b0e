# A farm with one builder, on which a local user and a remote client build.
{ hostPkgs, lib, ... }:
let
  keys = import "${hostPkgs.path}/nixos/tests/ssh-keys.nix" hostPkgs;

  # The sandbox's /bin/sh is all that this needs.
  job = hostPkgs.writeText "job.nix" ''
    { name }: derivation {
      inherit name;
      system = builtins.currentSystem;
      builder = "/bin/sh";
      args = [ "-c" "echo building $name; echo $name > $out" ];
    }
  '';
in
{
  name = "drover";

  defaults = {
    nix.settings.substituters = lib.mkForce [ ];
    nix.settings.experimental-features = [ "nix-command" ];
    programs.ssh.extraConfig = "StrictHostKeyChecking accept-new";
    environment.etc."job.nix".source = job;
    environment.etc.test-key = {
      source = keys.snakeOilPrivateKey;
      mode = "0600";
    };
  };

  nodes.builder = {
    services.openssh.enable = true;
    users.users.root.openssh.authorizedKeys.keys = [ keys.snakeOilPublicKey ];
  };

  nodes.farm =
    { pkgs, ... }:
    {
      imports = [ ../nixos.nix ];
      services.drover = {
        enable = true;
        gateway.clients.ci.keys = [ keys.snakeOilPublicKey ];
      };
      nix.settings.max-jobs = 0;
      nix.buildMachines = [
        {
          hostName = "builder";
          sshUser = "root";
          sshKey = "/etc/test-key";
          inherit (pkgs.stdenv.hostPlatform) system;
        }
      ];
      users.users.unprivileged.isNormalUser = true;
    };

  nodes.client = { };

  testScript = ''
    start_all()
    builder.wait_for_open_port(22)
    farm.wait_for_open_port(22)
    farm.wait_until_succeeds("drover status")
    client.wait_for_unit("multi-user.target")
    job = "/etc/job.nix --no-out-link --argstr name"

    with subtest("the check builds by each way in"):
        farm.succeed("drover check --build")

    with subtest("the sshd that the gateway turned on takes no password"):
        for setting in ["PasswordAuthentication", "KbdInteractiveAuthentication"]:
            farm.succeed(f"grep -x '{setting} no' /etc/ssh/sshd_config")

    with subtest("an unprivileged user builds through nix-daemon, with no warning"):
        said = farm.succeed(f"su - unprivileged -c 'nix-build {job} by-user' 2>&1")
        assert "restricted setting" not in said, said
        farm.succeed("drover log by-user | grep 'building by-user'")

    with subtest("root builds without the daemon"):
        farm.succeed(f"nix-build {job} by-root", "drover log by-root")

    with subtest("the service reloads and restarts"):
        farm.succeed("systemctl reload drover", "systemctl restart drover")
        farm.wait_until_succeeds("drover status")

    with subtest("a client of the gateway builds"):
        store = "ssh-ng://drover@farm?ssh-key=/etc/test-key"
        client.succeed(
            f"nix build --store '{store}' --eval-store auto --no-link "
            "--file /etc/job.nix --argstr name by-client"
        )
        farm.succeed("drover builds --client ci | grep by-client")
  '';
}
