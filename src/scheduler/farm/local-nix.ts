import { Connection, type ConnectionOptions, WorkerStore } from "../../nix/index.ts";
import { type Environment, spawnChannel } from "../../ssh/index.ts";

/** How the one who asks for a build runs Nix on this host. The scheduler's own environment has no say in it. */
export interface LocalNix {
  /** `nix-daemon`, or a path to it. */
  readonly daemon: string;
  readonly env: Environment;
  readonly settings: Readonly<Record<string, string>>;
}

/** The asking Nix forwards builds, enforces limits, keeps logs and runs hooks. A helper of ours must do none of it again. */
const HELPER_SETTINGS = {
  "max-jobs": "1",
  builders: "",
  "post-build-hook": "",
  timeout: "0",
  "max-silent-time": "0",
  "max-build-log-size": "0",
  "keep-build-log": "false",
};

/** Starts a Nix process on a store of this host. */
export function openLocalStore(nix: LocalNix, store: string, options: ConnectionOptions): Promise<WorkerStore> {
  const lines = Object.entries({ ...nix.settings, ...HELPER_SETTINGS }).map(([name, value]) => `${name} = ${value}`);
  const env = { ...nix.env, NIX_CONFIG: [nix.env.NIX_CONFIG ?? "", ...lines].join("\n") };
  // A long-lived process would otherwise answer from memory about paths that others have since added or collected.
  const uri = `${store || "auto"}${store.includes("?") ? "&" : "?"}path-info-cache-size=0`;
  return WorkerStore.open(new Connection(spawnChannel(nix.daemon, ["--stdio", "--store", uri], env), options));
}
