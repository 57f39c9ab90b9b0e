import { userInfo } from "node:os";
import { type AffectedBuild, ask, rootsSchedulerHint } from "../../daemon/index.ts";
import { printable } from "../../scheduler/index.ts";
import { buildArgument } from "../build-argument.ts";
import { printJson } from "../output.ts";

interface Options {
  readonly reason?: string;
  readonly json?: boolean;
}

export async function cancel(build: string, { reason, json }: Options): Promise<void> {
  const builds = await ask("cancel", { build: buildArgument(build), user: userName(), reason });
  report(builds, json, ({ state }) => {
    if (state === "cancelled") return "was cancelled";
    return state === "built" || state === "failed" ? `had just ${state}` : "is being cancelled";
  });
}

export async function bump(build: string, { json }: Options): Promise<void> {
  report(await ask("bump", buildArgument(build)), json, ({ kind, state }) => {
    if (kind === "graph") return "gets free slots before all others";
    if (state === "waiting") return "goes first, and so do the steps that it waits for";
    return state === "queue" ? "gets the next free slot that fits it" : "is running already";
  });
}

function report(
  builds: readonly AffectedBuild[] | undefined,
  json: boolean | undefined,
  describe: (build: AffectedBuild) => string,
): void {
  if (!builds) throw new Error(rootsSchedulerHint() ?? "no scheduler is running, so no build is");
  if (json) printJson({ builds });
  else
    for (const build of builds)
      console.log(
        printable(`The ${build.kind} ${build.name} of ${build.client} ${describe(build)}.`),
      );
}

/** The scheduler is mostly root's, so the one who counts is the one who ran sudo. */
function userName(): string {
  const { SUDO_USER, DOAS_USER } = process.env;
  try {
    return SUDO_USER || DOAS_USER || userInfo().username;
  } catch {
    return `uid ${process.getuid?.()}`;
  }
}
