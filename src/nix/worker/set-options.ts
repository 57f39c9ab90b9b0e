import { Verbosity } from "../activity.ts";
import { list, message, str, u64 } from "../wire/write.ts";
import { WorkerOp } from "./protocol.ts";

/** Nix's settings by name, with their values as nix.conf spells them. */
export type NixConfig = Readonly<Record<string, string>>;

/**
 * SetOptions overwrites seven of the store's settings at once, so `settings` must hold the store's
 * own values for those that are not meant to change. A store ignores most `overrides` of a user
 * whom it does not trust.
 */
export function encodeSetOptions(settings: NixConfig, overrides: NixConfig): Buffer {
  const flag = (name: string): boolean => settings[name] === "true";
  const number = (name: string): number =>
    Math.max(0, Number.parseInt(settings[name] ?? "", 10) || 0);
  const obsolete = [1, 0, 0, 0];
  const fixed = [
    flag("keep-failed"),
    flag("keep-going"),
    flag("fallback"),
    Verbosity.Info,
    number("max-jobs"),
    number("max-silent-time"),
    ...obsolete,
    number("cores"),
    settings.substitute !== "false",
  ];
  const pairs = list(Object.entries(overrides), ([name, value]) => message(str(name), str(value)));
  return message(u64(WorkerOp.SetOptions), ...fixed.map(u64), pairs);
}
