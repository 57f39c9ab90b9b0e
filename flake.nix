{
  description = "A remote-build scheduler and EC2 provisioner for Nix";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-26.05";

  outputs =
    { self, nixpkgs }:
    let
      inherit (nixpkgs) lib;
      systems = [
        "x86_64-linux"
        "aarch64-linux"
        "x86_64-darwin"
        "aarch64-darwin"
      ];
      forEachSystem = make: lib.genAttrs systems (system: make nixpkgs.legacyPackages.${system});
    in
    {
      packages = forEachSystem (pkgs: rec {
        drover = pkgs.callPackage ./nix/package.nix { };
        default = drover;
      });

      overlays.default = final: _: { drover = final.callPackage ./nix/package.nix { }; };

      nixosModules.default = ./nix/nixos.nix;
      darwinModules.default = ./nix/darwin.nix;

      devShells = forEachSystem (pkgs: {
        default = pkgs.callPackage ./nix/dev-shell.nix { };
      });

      checks = forEachSystem (
        pkgs:
        let
          inherit (pkgs.stdenv.hostPlatform) system isLinux;
          passed = import ./nix/tests/modules.nix { inherit lib; };
        in
        {
          package = self.packages.${system}.drover;
          modules = pkgs.writeText "drover-module-tests" (lib.concatLines passed);
        }
        // lib.optionalAttrs isLinux { vm = pkgs.testers.runNixOSTest ./nix/tests/vm.nix; }
      );
    };
}
