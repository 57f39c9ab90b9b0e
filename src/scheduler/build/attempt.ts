import { type BuildLog, type BuildResult, succeeded, WorkerStore } from "../../nix/index.ts";
import type { Grant } from "../dispatcher.ts";
import type { Builder, Trust } from "../farm/builder.ts";
import { MachineFault } from "../farm/fault.ts";
import { isPinnedIn } from "../farm/marker.ts";
import type { Session } from "../farm/sessions.ts";
import type { Job } from "../request.ts";
import { faultInResult, isDistrust } from "./blame.ts";
import type { Build } from "./build.ts";
import { download } from "./download.ts";
import { asBackstop, withinLimits } from "./limits.ts";
import { distrustFault, verifiablePaths } from "./untrusted.ts";
import { upload } from "./upload.ts";

const SPARE_DOWNLOADS = 2;

/** Runs a build on the granted machine. Older builders show only by a refusal how far they trust us, so it may start over. */
export async function attempt(build: Build, job: Job, grant: Grant): Promise<BuildResult> {
  const { builder, machine } = grant.seat;
  const { signal, substitute } = build.request;
  const suits = ({ store, secured }: Session): boolean =>
    !substitute || store.canSubstitute || job.inputs.every((path) => secured.has(path));
  for (;;) {
    let trust = builder.trust;
    try {
      const work = (session: Session): Promise<BuildResult> => {
        trust = builder.trust;
        return runInSession(build, job, grant, session, trust);
      };
      return await builder.sessions.use(signal, work, suits);
    } catch (error) {
      if (!isDistrust(error)) throw error;
      const serve = machine.address.kind === "ssh" && machine.address.protocol === "serve";
      if (serve || trust === "content-addressed") throw distrustFault();
      builder.trust = trust === "full" ? "signed" : "content-addressed";
    }
  }
}

async function runInSession(
  build: Build,
  job: Job,
  grant: Grant,
  session: Session,
  trust: Trust,
): Promise<BuildResult> {
  const { builder, machine, slots } = grant.seat;
  await refuseForbiddenStore(build, builder, session);
  await upload(
    build,
    builder,
    session,
    trust === "full" ? job.inputs : await verifiablePaths(build.request, job, trust),
  );
  // A builder on an asking store would wait for ever on the output locks that the asking Nix holds.
  for (const { request } of build.twins()) {
    if (await isStoreAt(request.home.stateDir, builder, session)) request.unlockOutputs?.(job.derivation);
  }

  build.enter("build", builder.uri);
  const result = await runBuilder(build, job, builder, session, trust);
  const fault = faultInResult(result);
  if (fault) throw fault;
  // Copying outputs needs no slot, so the next build starts meanwhile, unless copies are piling up.
  if (slots.engaged - slots.load < machine.maxJobs + SPARE_DOWNLOADS) grant.release();
  if (!succeeded(result)) return result;

  build.enter("download", builder.uri);
  return { ...result, outputs: await download(build, job, builder, session, result) };
}

async function runBuilder(
  build: Build,
  job: Job,
  builder: Builder,
  session: Session,
  trust: Trust,
): Promise<BuildResult> {
  const { drvPath, options, audience } = build.request;
  const { store } = session;
  const run = (log: BuildLog): Promise<BuildResult> => {
    const order = { drvPath, derivation: job.derivation, options, log };
    return trust !== "full" && store instanceof WorkerStore ? store.buildFromStore(order) : store.build(order);
  };
  const log: BuildLog = { write: (bytes) => audience.log(bytes), phase: (name) => build.narrator.phase(name) };
  build.narrator.building(builder.uri);
  build.marker = session.marker;
  // An upload of one of these paths would wait on its lock, and look stalled.
  const reservation = builder.uploads.reserve(job.derivation.outputs.flatMap(({ path }) => path ?? []));
  try {
    return await withinLimits(store instanceof WorkerStore ? options : asBackstop(options), log, run, (error) =>
      store.connection.close(error),
    );
  } finally {
    reservation.leave();
    build.marker = undefined;
  }
}

async function refuseForbiddenStore(build: Build, builder: Builder, session: Session): Promise<void> {
  const { forbiddenStateDir } = build.request;
  if (!forbiddenStateDir) return;
  await upload(build, builder, session, []);
  if (await isStoreAt(forbiddenStateDir, builder, session))
    throw new MachineFault("refused", "it is this host's own store");
}

async function isStoreAt(stateDir: string, builder: Builder, { marker }: Session): Promise<boolean> {
  const same = builder.sameStore.get(stateDir) ?? (marker !== undefined && (await isPinnedIn(stateDir, marker)));
  builder.sameStore.set(stateDir, same);
  return same;
}
