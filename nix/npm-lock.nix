# What a build on `buildSystem` needs of package-lock.json: the lockfile without the development
# tools, and the packages to fetch, by their path in it. The only packages that are made for one
# platform are esbuild's and its loader's. They run during the build and are not installed, so the
# platform that Drover will run on plays no part.
# This uses no `lib`, so that `npm test` can evaluate it without nixpkgs.
{ buildSystem }:
let
  inherit (builtins) elem elemAt match;
  lock = builtins.fromJSON (builtins.readFile ../package-lock.json);

  system = match "([^-]+)-(.+)" buildSystem;
  os = elemAt system 1;
  cpu = npmCpuNames.${elemAt system 0} or (elemAt system 0);
  npmCpuNames = {
    aarch64 = "arm64";
    armv6l = "arm";
    armv7l = "arm";
    i686 = "ia32";
    loongarch64 = "loong64";
    powerpc64le = "ppc64";
    x86_64 = "x64";
  };

  filterValues =
    isWanted: set:
    removeAttrs set (builtins.filter (key: !isWanted set.${key}) (builtins.attrNames set));

  dependencies = filterValues (package: !(package.dev or false)) (removeAttrs lock.packages [ "" ]);
  runsHere = package: elem os (package.os or [ os ]) && elem cpu (package.cpu or [ cpu ]);

  tarballOf = path: package: {
    name = builtins.head (match ".*node_modules/(.+)" path);
    inherit (package) version integrity;
  };
in
{
  # npm wants the other platforms' packages listed too. Without `resolved`, nothing fetches them.
  packageLock = lock // {
    packages = builtins.mapAttrs (_: package: removeAttrs package [ "resolved" ]) dependencies // {
      "" = removeAttrs lock.packages."" [ "devDependencies" ];
    };
  };

  tarballs = builtins.mapAttrs tarballOf (filterValues runsHere dependencies);
}
