import { spawn } from "node:child_process";
import { once } from "node:events";
import pLimit from "p-limit";
import { type StorePath, storeDirOf } from "../../nix/index.ts";
import { printable } from "../../scheduler/index.ts";
import { waitAtMost } from "../../time/index.ts";
import type { UploadDeps } from "./upload-deps.ts";
import type { UploadJob } from "./upload-job.ts";
import { UploadFailure, type UploadTarget } from "./upload-target.ts";

/** The name of its queue. No cache's name has a dot. */
export const POST_BUILD_HOOK = "nix.post-build-hook";
const LIMIT_MS = 60 * 60_000;
const MAX_QUOTED_CHARS = 500;

/**
 * Programs such as cachix read an output's files directly. So where the system allows it, the hook
 * gets a view in which the gateway's store lies behind the host's, which it therefore cannot mask.
 * Its arguments are the host's store directory, the gateway's, and the hook.
 */
const WITH_OUTPUTS_IN_VIEW = `
  view='mount -t overlay overlay -o "ro,lowerdir=$1:$2" "$1"'
  for flags in --mount "--mount --map-root-user"; do
    unshare $flags sh -c "$view" sh "$@" 2>/dev/null &&
      exec unshare $flags sh -c "$view"' && exec "$3"' sh "$@"
  done
  exec "$3"`;

/** Runs this host's `post-build-hook` for the gateway's builds, one at a time as Nix does. */
export class PostBuildHookTarget implements UploadTarget {
  readonly settings: UploadTarget["settings"];
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;
  readonly #inTurn = pLimit(1);

  constructor(
    readonly program: string,
    readonly deps: UploadDeps,
  ) {
    this.settings = { name: POST_BUILD_HOOK, url: program };
  }

  send(job: UploadJob): Promise<StorePath[]> {
    return this.#inTurn(async () => {
      const infos = await this.deps.sourceAt(job.store).infos(job.paths, this.signal);
      const valid = infos.map(({ path }) => path);
      if (valid.length > 0) await this.#run(job, valid);
      return job.paths.filter((path) => !valid.includes(path));
    });
  }

  close(): void {
    this.#controller.abort(new Error("the post-build hook was interrupted"));
  }

  async #run({ drvPath, store: { uri } }: UploadJob, paths: readonly StorePath[]): Promise<void> {
    const NIX_CONFIG = `${process.env.NIX_CONFIG ?? ""}\nstore = ${uri}`;
    const env = {
      ...process.env,
      DRV_PATH: drvPath,
      OUT_PATHS: paths.join(" "),
      NIX_REMOTE: uri,
      NIX_CONFIG,
    };
    const args = [
      "-c",
      WITH_OUTPUTS_IN_VIEW,
      "sh",
      storeDirOf(paths[0] as StorePath),
      `${uri}/nix/store`,
      this.program,
    ];
    const child = spawn("/bin/sh", args, {
      env,
      cwd: "/",
      signal: this.signal,
      timeout: LIMIT_MS,
      stdio: ["ignore", "ignore", "pipe"],
    });
    let said = "";
    child.stderr.on("data", (chunk) => {
      said = (said + chunk).slice(-MAX_QUOTED_CHARS);
    });
    // A hook may leave a process behind that keeps its standard error open.
    const [code, signal] = await once(child, "exit");
    if (code === 0) return;
    await waitAtMost(this.deps.clock, 100, once(child, "close"));
    throw new UploadFailure(
      `${this.program} ended with ${signal ?? code}: ${printable(said).trim()}`,
      true,
    );
  }
}
