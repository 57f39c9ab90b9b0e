# The package, for those without flakes. The modules are nix/nixos.nix and nix/darwin.nix.
{
  pkgs ? import <nixpkgs> { },
}:
pkgs.callPackage ./nix/package.nix { }
