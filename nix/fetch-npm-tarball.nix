# Fetches one package's tarball with npm, which knows where the registry is. `npm pack` saves the
# registry's file unchanged, so the lockfile's hash of it is the hash of the output.
{
  lib,
  cacert,
  nodejs,
  runCommand,
}:
{
  name,
  version,
  integrity,
}:
# npm takes a local file for a tarball only if its name ends like one.
runCommand "${baseNameOf name}-${version}.tgz"
  {
    nativeBuildInputs = [
      cacert
      nodejs
    ];
    outputHash = integrity;
    outputHashAlgo = builtins.head (lib.splitString "-" integrity);
    outputHashMode = "flat";
    impureEnvVars = lib.fetchers.proxyImpureEnvVars ++ [ "npm_config_registry" ];
    preferLocalBuild = true;
  }
  ''
    export HOME=$TMPDIR NODE_EXTRA_CA_CERTS=$NIX_SSL_CERT_FILE
    npm pack --ignore-scripts --no-progress --no-update-notifier --loglevel=warn \
      ${lib.escapeShellArg "${name}@${version}"}
    mv ./*.tgz $out
  ''
