# One failed assertion for each secret that the configuration would put in the Nix store.
{ lib, cfg }:
let
  secretFiles = [
    "environmentFile"
    "secretKeyFile"
    "sshKey"
    "tokenFile"
  ];
  urls = [
    "database"
    "readUrl"
    "statusUrl"
    "upstream"
    "url"
  ];

  isStored = value: builtins.isPath value || lib.hasPrefix builtins.storeDir (toString value);
  hasPassword = value: builtins.match ".*(://[^/]*:[^/]*@|[?&]password=).*" (toString value) != null;

  problemsIn =
    path: value:
    let
      name = lib.last path;
      option = lib.showOption path;
    in
    if lib.elem name secretFiles && !isTable value then
      lib.optional (isStored value) ''
        ${option} would be in the Nix store, which every user can read. Give the path of a file
        outside the store, in quotes, such as "/run/secrets/drover".
      ''
    else if lib.elem name urls && !isTable value then
      lib.optional (hasPassword value) ''
        ${option} has a password in it, and would be in the Nix store, which every user can read.
        Use a cache's tokenFile, or PGPASSWORD in the file that settings.environmentFile names.
      ''
    else if isTable value then
      lib.concatLists (lib.mapAttrsToList (key: problemsIn (path ++ [ key ])) value)
    else
      [ ];

  isTable = value: lib.isAttrs value && !lib.isDerivation value;
in
map (message: {
  assertion = false;
  inherit message;
}) (problemsIn [ "services" "drover" ] { inherit (cfg) settings; })
