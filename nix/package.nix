{
  lib,
  stdenv,
  buildNpmPackage,
  importNpmLock,
  installShellFiles,
  makeBinaryWrapper,
  nodejs,
  openssh,
}:
let
  package = removeAttrs (lib.importJSON ../package.json) [ "devDependencies" ];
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
    packageLock = import ./npm-lock.nix {
      inherit lib;
      inherit (stdenv) hostPlatform;
    };
  };
  inherit (importNpmLock) npmConfigHook;

  nativeBuildInputs = [
    installShellFiles
    makeBinaryWrapper
  ];

  # The user's ssh comes first, since their configuration may depend on it.
  postPatch = ''
    sed -i '1a export PATH="''${PATH:+$PATH:}${openssh}/bin"' bin/drover-hook
  '';

  installPhase = ''
    runHook preInstall

    # The build goes on without the relay if it cannot be compiled, but this package must have it.
    test -x build/drover-relay
    # These only compile. The hidden lockfile names the store paths of all the tarballs.
    rm -r node_modules/{.bin,.package-lock.json,@esbuild,esbuild,tsx}
    # What node-gyp leaves beside an addon names Python and the compiler.
    for directory in node_modules/{cpu-features,ssh2/lib/protocol/crypto}/build; do
      if [ -d $directory ]; then find $directory ! -type d ! -name '*.node' -delete; fi
    done

    home=$out/lib/drover
    mkdir -p $home/src/metrics $out/bin $out/lib/systemd/system
    cp -r bin build deploy dist node_modules $home
    cp -r src/metrics/page $home/src/metrics
    cp ${../package.json} $home/package.json

    makeWrapper ${lib.getExe nodejs} $out/bin/drover \
      --add-flags $home/bin/drover.js --suffix PATH : ${openssh}/bin
    ln -s $home/bin/drover-hook $out/bin/drover-hook
    substitute deploy/drover.service $out/lib/systemd/system/drover.service \
      --replace-fail '/usr/bin/env drover' $out/bin/drover

    for shell in bash fish zsh; do $out/bin/drover completions $shell >drover.$shell; done
    installShellCompletion drover.{bash,fish,zsh}

    runHook postInstall
  '';

  meta = {
    inherit (package) description;
    license = lib.licenses.mit;
    mainProgram = "drover";
    platforms = lib.platforms.linux ++ lib.platforms.darwin;
  };
}
