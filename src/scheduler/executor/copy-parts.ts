import type { PathInfo } from "../../nix/index.ts";
import { ActivityType, isGateway, totalNarSize, Verbosity } from "../../nix/index.ts";
import type { CopyDirection, CopyPart, LinkCopy } from "../../stores/index.ts";
import { MIN_ENCODED_BYTES } from "../../stores/index.ts";
import { formatBytes } from "../printable.ts";
import type { SessionAttempt } from "./attempt.ts";

/**
 * Lists the parts in which paths cross the builder's link. The caller copies each before it asks
 * for the next, so that this can time it, and tell the client what was saved.
 */
export async function* copyParts(
  attempt: SessionAttempt,
  direction: CopyDirection,
  infos: readonly PathInfo[],
  far: LinkCopy["far"],
): AsyncGenerator<CopyPart> {
  const { task, builder, access, session, settings } = attempt;
  const { clock, stallMs } = settings;
  const { signal, bytes } = task;
  const mayPay = settings.compress && totalNarSize(infos) >= MIN_ENCODED_BYTES;
  const farEnd = mayPay ? access.route.farEnd?.(isGateway(session.store)) : undefined;
  if (!farEnd) return yield { infos };
  const local = task.context.outputs.store;
  const copy = { peer: builder.uri, clock, stallMs, direction, farEnd, local, far, signal };
  const counter = direction === "upload" ? "uploaded" : "downloaded";
  for (const part of await builder.link.divide(infos, copy)) {
    const startedAt = clock.now();
    const before = bytes.totals[counter];
    yield part;
    const narBytes = bytes.totals[counter] - before;
    if (!part.via) builder.link.noteWholeCopy(direction, narBytes, clock.now() - startedAt);
    if (!part.via?.result) continue;
    const { wireBytes, base } = part.via.result;
    const saved = Math.max(0, narBytes - wireBytes);
    const how = base ? `a delta against '${base}'` : "compression";
    const text = `${how} saved ${formatBytes(saved)} of ${formatBytes(narBytes)}`;
    bytes.totals.saved += saved;
    task.progress.start(ActivityType.Unknown, Verbosity.Info, text);
  }
}
