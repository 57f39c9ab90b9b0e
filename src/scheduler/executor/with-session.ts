import { type BuildResult, StoreError, type StorePath, succeeded } from "../../nix/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { BuilderAccess, Trust } from "../builders/builder-access.ts";
import type { Session } from "../builders/session-pool.ts";
import { isPinnedIn } from "../builders/store-probe.ts";
import type { SlotGrant } from "../queue/dispatcher.ts";
import type { Job } from "../task/build-spec.ts";
import type { Build } from "../task/build-task.ts";
import { faultInError, faultInResult, isDistrust } from "./machine-faults.ts";
import { runBuilder } from "./run-builder.ts";
import { distrustFault, lowerTrust, untrustedPlan } from "./untrusted.ts";
import { upload } from "./with-input-upload.ts";
import { download } from "./with-output-download.ts";
import { refuseStore } from "./with-store-check.ts";

const SPARE_DOWNLOADS = 2;

export interface AttemptOptions {
  readonly stallMs: number;
  /** Whether another machine could take the build instead. */
  canMove(): boolean;
}

/** One try at a build, in one session. */
export interface Attempt extends AttemptOptions {
  readonly build: Build;
  readonly job: Job;
  readonly builder: Builder;
  readonly access: BuilderAccess;
  readonly session: Session;
  /** The made-up path that the session has pinned. */
  readonly marker: StorePath;
}

/**
 * Runs a build on the granted machine. It starts over in a new session if a kept one turns out to be stale, and with
 * less trust if the builder refuses what it was sent.
 */
export async function attempt(
  build: Build,
  job: Job,
  grant: SlotGrant,
  options: AttemptOptions,
): Promise<BuildResult> {
  const { builder, machine } = grant.seat;
  const { signal, substitute, home } = build.request;
  const access = builder.accessFor(home);
  let mayReuse = true;
  const suits = ({ store, secured }: Session): boolean =>
    mayReuse &&
    (!substitute || store.canSubstitute || job.inputs.every((path) => secured.has(path)));
  for (;;) {
    const { session, giveBack } = await access.sessions.borrow(signal, suits);
    const { trust } = access;
    const kept = session.uses > 0;
    try {
      return await runInSession({ ...options, build, job, builder, access, session }, grant, trust);
    } catch (error) {
      if (signal.aborted) throw error;
      if (isDistrust(error, builder.uri)) {
        const serve = machine.address.kind === "ssh" && machine.address.protocol === "serve";
        const lower = serve ? undefined : lowerTrust(trust, error);
        if (!lower) throw distrustFault();
        access.trust = lower;
      } else if (kept && mayBeStale(error, build, builder)) {
        session.store.connection.close();
        access.sessions.closeIdle();
        mayReuse = false;
      } else throw error;
      if (build.span.phase !== "upload") build.enter("upload", builder.uri);
    } finally {
      giveBack();
    }
  }
}

/** Whether a new session might not fail in this way, as when the store was replaced since the old one opened it. */
function mayBeStale(error: unknown, build: Build, builder: Builder): boolean {
  const kind = faultInError(error, builder.uri)?.kind;
  if (build.span.phase === "upload")
    return kind === "refused" || (kind === "lost" && error instanceof StoreError);
  return build.span.phase === "build" && kind === "refused";
}

async function runInSession(
  attempt: Omit<Attempt, "marker">,
  grant: SlotGrant,
  trust: Trust,
): Promise<BuildResult> {
  const { build, job, builder, session } = attempt;
  const { machine, slots } = grant.seat;
  const { forbiddenStore } = build.request;
  if (forbiddenStore)
    await refuseStore(forbiddenStore, session, await upload(build, builder, session, []));
  const plan =
    trust === "full"
      ? { paths: job.inputs, from: "request" as const }
      : await untrustedPlan(build.request, job, trust);
  const marker = await upload(build, builder, session, plan.paths);
  // A builder on an asking store would wait for ever on the output locks that the asking Nix holds.
  for (const { request } of build.twins()) {
    const { stateDir } = request.home;
    const same = session.sameStore.get(stateDir) ?? (await isPinnedIn(stateDir, marker));
    session.sameStore.set(stateDir, same);
    if (same) request.unlockOutputs?.(job.derivation);
  }

  build.enter("build", builder.uri);
  const result = await runBuilder({ ...attempt, marker }, plan.from);
  const fault = faultInResult(result);
  if (fault) throw fault;
  // Copying outputs needs no slot, so the next build starts meanwhile, unless copies are piling up.
  if (slots.engaged - slots.load < machine.maxJobs + SPARE_DOWNLOADS) grant.release();
  if (!succeeded(result)) return result;

  build.enter("download", builder.uri);
  const outputs = await download(build, job, builder, session, result);
  // Its pins are in the client's own store, where they must not outlast the client's command.
  if (session.sameStore.get(build.request.home.stateDir)) await session.store.connection.end();
  return { ...result, outputs };
}
