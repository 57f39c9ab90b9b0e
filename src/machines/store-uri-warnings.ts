import { unescape as percentDecode } from "node:querystring";
import { quoted } from "./columns.ts";
import { hostKeyWarning, sshKeyWarning } from "./key-warnings.ts";
import { didYouMean, intendedName, STORE_PARAMETERS } from "./known-names.ts";
import { parseStoreUri, type StoreAddress } from "./store-address.ts";

/** The values of these parameters are themselves URIs or commands, which may hold a "?". */
const NESTING_PARAMETERS = ["remote-store", "remote-program", "lower-store"];
const VALUE_WARNINGS: Record<string, (value: string) => string | undefined> = {
  "ssh-key": sshKeyWarning,
  "base64-ssh-public-host-key": hostKeyWarning,
};

/** Says why a store URI that `parseStoreUri` accepts is probably not what its author meant. */
export function storeUriWarning(uri: string): string | undefined {
  const { kind } = parseStoreUri(uri).address;
  const [, location = "", query = ""] = /^([^?]*)\??(.*)$/s.exec(uri) ?? [];
  if (kind === "local" && location.includes("/") && !/^(\/|[a-z-]+:\/\/)/.test(location)) {
    return (
      "which is taken for a directory on this host. Write ssh://user@host for a machine, " +
      "or an absolute path."
    );
  }
  return query
    .split("&")
    .filter(Boolean)
    .map((pair) => parameterWarning(pair, kind))
    .find(Boolean);
}

function parameterWarning(pair: string, kind: StoreAddress["kind"]): string | undefined {
  const [, name = "", value = ""] = /^([^=]*)=?(.*)$/s.exec(pair) ?? [];
  const known = STORE_PARAMETERS[kind];
  if (!known.includes(name))
    return (
      `whose parameter ${quoted(name)} is unknown, ` +
      `and is ignored.${didYouMean(intendedName(name, known))}`
    );
  if (!pair.includes("="))
    return `whose parameter "${name}" has no value, and is ignored. Write "${name}=…".`;
  if (value.includes("?") && !NESTING_PARAMETERS.includes(name))
    return `whose second "?" becomes part of "${name}". Join parameters with "&".`;
  const reason = value && VALUE_WARNINGS[name]?.(percentDecode(value));
  return reason ? `where "${name}" is ${quoted(percentDecode(value))}, ${reason}` : undefined;
}
