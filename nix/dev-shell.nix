# Enough for the unit tests, the type checker and the demo. The other tests need Debian's programs.
{
  lib,
  mkShell,
  stdenv,
  nodejs,
  openssh,
  pkgsStatic,
  runCommand,
}:
let
  # The demo's builds run a static busybox. Only that program is taken, since the package's other
  # commands would hide those of coreutils.
  busybox = runCommand "busybox-only" { } ''
    install -D ${pkgsStatic.busybox}/bin/busybox $out/bin/busybox
  '';
in
mkShell {
  packages = [
    nodejs
    openssh
  ]
  ++ lib.optional stdenv.hostPlatform.isLinux busybox;
}
