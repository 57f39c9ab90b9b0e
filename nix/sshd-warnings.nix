# One warning for each of sshd's allow lists that leaves out the gateway's user, on NixOS. The lists
# are the administrator's, so the module does not add to them.
{
  lib,
  config,
  user,
}:
let
  isMember = group: group.name == user || lib.elem user group.members;
  namesByList = {
    AllowUsers = [ user ];
    AllowGroups = lib.catAttrs "name" (lib.filter isMember (lib.attrValues config.users.groups));
  };

  # A pattern may have wildcards and a host, as in "dro*@10.0.0.0/8".
  matches =
    pattern: name:
    let
      escaped = lib.escapeRegex (lib.head (lib.splitString "@" pattern));
    in
    builtins.match (lib.replaceStrings [ "\\*" "\\?" ] [ ".*" "." ] escaped) name != null;

  warningsOf =
    list: names:
    let
      patterns = config.services.openssh.settings.${list};
      isAllowed = patterns == null || lib.any (pattern: lib.any (matches pattern) names) patterns;
    in
    lib.optional (!isAllowed) ''
      sshd will refuse the clients of Drover's gateway, because they log in as "${user}". Add
      "${user}" to services.openssh.settings.${list}.
    '';
in
lib.concatLists (lib.mapAttrsToList warningsOf namesByList)
