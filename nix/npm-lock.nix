# package-lock.json as importNpmLock needs it. The file has each package's hash but names no
# registry, so the URLs are added here. A package that gets none is not fetched, which spares the
# development tools and the programs for other platforms.
{ lib, hostPlatform }:
let
  lock = lib.importJSON ../package-lock.json;
  os = if hostPlatform.isDarwin then "darwin" else "linux";
  cpu = if hostPlatform.isAarch64 then "arm64" else "x64";

  isNeeded =
    path: package:
    path != ""
    && !(package.dev or false)
    && lib.elem os (package.os or [ os ])
    && lib.elem cpu (package.cpu or [ cpu ]);

  urlOf =
    path: package:
    let
      name = lib.last (lib.splitString "node_modules/" path);
    in
    "https://registry.npmjs.org/${name}/-/${baseNameOf name}-${package.version}.tgz";

  withUrl =
    path: package:
    package // lib.optionalAttrs (isNeeded path package) { resolved = urlOf path package; };

  packages = lib.filterAttrs (_: package: !(package.dev or false)) lock.packages;
in
lock
// {
  packages = lib.mapAttrs withUrl packages // {
    "" = removeAttrs lock.packages."" [ "devDependencies" ];
  };
}
