import { storeDirFromEnv } from "../nix/index.ts";
import { storePathArgument } from "./store-path-argument.ts";

/** Turns what a user calls a build into the path of a .drv, or a name as the status shows it. */
export function buildArgument(argument: string): string {
  const isBaseName = /^[0-9a-z]{32}-[^/]*\.drv$/.test(argument);
  const path = isBaseName ? `${storeDirFromEnv()}/${argument}` : argument;
  if (!path.includes("/")) return path.replace(/\.drv$/, "");
  // Nix prints the outputs that it wants after the path, as in "….drv^out" and "….drv!out".
  const drvPath = storePathArgument(path.replace(/\.drv[\^!].*$/, ".drv"));
  if (drvPath.endsWith(".drv")) return drvPath;
  throw new Error(
    `${drvPath} is not a derivation. Name the build, or give the path that ` +
      `"nix-store --query --deriver ${drvPath}" prints`,
  );
}
