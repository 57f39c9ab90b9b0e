import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { unescape as percentDecode } from "node:querystring";
import { baseNameOf, type StorePath, storeDirFromEnv, storeDirOf } from "../nix/index.ts";
import { isBinaryCache, type LocalNix } from "../stores/index.ts";

/** Where a store keeps its files. In a chroot store, that is not where its paths say. */
export interface StoreLayout {
  /** Opens the store from any directory. */
  readonly uri: string;
  readonly realDir: string;
  readonly stateDir: string;
  /** False for a binary cache, which has neither of those directories. */
  readonly isLocal: boolean;
}

/**
 * Finds the store that the `store` setting names, as seen from `cwd`. `example` is a valid path in
 * it.
 */
export function locateStore(
  store: string,
  example: StorePath,
  env: LocalNix["env"],
  cwd: string,
): StoreLayout {
  const [, location = "", query = ""] = /^(?:local:\/\/)?([^?]*)\??(.*)$/s.exec(store) ?? [];
  const parameter = (name: string): string | undefined => {
    const value = new RegExp(`(?:^|&)${name}=([^&]+)`).exec(query)?.[1];
    return value && percentDecode(value);
  };
  let root = /^[^:]*\//.test(location) ? resolve(cwd, location) : undefined;
  const uri = root ? `${root}${query && `?${query}`}` : store;
  root ??= parameter("root");
  // Where there is no /nix, Nix quietly keeps a user's store under their home.
  if (!root && location === "auto" && !existsSync(example)) {
    root = join(
      env.NIX_DATA_HOME ?? join(env.XDG_DATA_HOME ?? `${env.HOME}/.local/share`, "nix"),
      "root",
    );
  }
  return {
    uri,
    isLocal: !isBinaryCache(store),
    realDir: parameter("real") ?? (root ? join(root, "nix/store") : storeDirOf(example)),
    stateDir:
      parameter("state") ??
      (root ? join(root, "nix/var/nix") : (env.NIX_STATE_DIR ?? "/nix/var/nix")),
  };
}

/** The store that a `store` setting names for this process. */
export function hostStore(store: string): StoreLayout {
  const storeDir = storeDirFromEnv();
  return locateStore(store, `${storeDir}/.` as StorePath, process.env, process.cwd());
}

export function realPath({ realDir }: StoreLayout, path: StorePath): string {
  return join(realDir, baseNameOf(path));
}
