{
  lib,
  stdenv,
  buildNpmPackage,
  buildPackages,
  callPackage,
  importNpmLock,
  installShellFiles,
  makeBinaryWrapper,
  nodejs,
  openssh,
}:
let
  package = removeAttrs (lib.importJSON ../package.json) [ "devDependencies" ];
  lock = import ./npm-lock.nix { buildSystem = stdenv.buildPlatform.system; };
  fetchNpmTarball = callPackage ./fetch-npm-tarball.nix { };
  isCross = !lib.systems.equals stdenv.buildPlatform stdenv.hostPlatform;
in
buildNpmPackage {
  pname = "drover";
  inherit (package) version;
  inherit nodejs;

  src = lib.fileset.toSource {
    root = ../.;
    fileset = lib.fileset.unions [
      ../bin
      ../deploy
      ../package.json
      ../scripts/build-relay.js
      ../scripts/compile.js
      ../src
    ];
  };

  # Each dependency is fetched by its hash in the lockfile, so there is no hash to keep up to date.
  npmDeps = importNpmLock {
    inherit package;
    inherit (lock) packageLock;
    # This argument needs nixpkgs 24.11 or later.
    packageSourceOverrides = lib.mapAttrs (_: fetchNpmTarball) lock.tarballs;
  };
  inherit (importNpmLock) npmConfigHook;

  # The install scripts of ssh2's addons configure them for the machine that they run on. ssh2 does
  # without them, by using Node's ciphers.
  npmRebuildFlags = lib.optional isCross "--ignore-scripts";

  nativeBuildInputs = [
    installShellFiles
    makeBinaryWrapper
  ];

  # The hook is told where it is, since it may have no readlink with which to follow a link to it.
  # The user's ssh comes first, since their configuration may depend on it.
  postPatch = ''
    substituteInPlace bin/drover-hook --replace-fail 'self=$0' "self=$out/lib/drover/bin/drover-hook"
    sed -i '1a export PATH="''${PATH:+$PATH:}${openssh}/bin"' bin/drover-hook
  '';

  installPhase = ''
    runHook preInstall

    # The build goes on without the relay if it cannot be compiled, but this package must have it.
    test -x build/drover-relay
    # These only compile. The hidden lockfile names the store paths of all the tarballs.
    rm -r node_modules/{.bin,.package-lock.json,@esbuild,esbuild,tsx}
    rm -rf node_modules/{buildcheck,cpu-features/deps,fsevents,nan}
    # What node-gyp leaves beside an addon names Python and the compiler.
    for directory in node_modules/{cpu-features,ssh2/lib/protocol/crypto}/build; do
      if [ -d $directory ]; then find $directory ! -type d ! -name '*.node' -delete; fi
    done

    home=$out/lib/drover
    mkdir -p $home $out/bin $out/lib/systemd/system
    cp -r bin build deploy dist node_modules $home
    cp ${../package.json} $home/package.json

    # The build recorded the Node that ran it, which in a cross build is another platform's.
    echo ${lib.getExe nodejs} >$home/build/node-path

    # `makeWrapper` would make a shell script, since npm's hooks bring a function of that name.
    makeBinaryWrapper ${lib.getExe nodejs} $out/bin/drover \
      --add-flags $home/bin/drover.js --suffix PATH : ${openssh}/bin
    ln -s $home/bin/drover-hook $out/bin/drover-hook
    substitute deploy/drover.service $out/lib/systemd/system/drover.service \
      --replace-fail '/usr/bin/env drover' $out/bin/drover

    # The build platform's Node runs this, since $out/bin/drover may be for another platform.
    for shell in bash fish zsh; do node bin/drover.js completions $shell >drover.$shell; done
    installShellCompletion drover.{bash,fish,zsh}

    runHook postInstall
  '';

  disallowedReferences = lib.optional isCross buildPackages.nodejs;

  doInstallCheck = stdenv.buildPlatform.canExecute stdenv.hostPlatform;
  installCheckPhase = ''
    runHook preInstallCheck
    bash ${./tests/install-check.sh} $out ${package.version}
    runHook postInstallCheck
  '';

  meta = {
    inherit (package) description;
    license = lib.licenses.mit;
    mainProgram = "drover";
    platforms = lib.platforms.linux ++ lib.platforms.darwin;
  };
}
