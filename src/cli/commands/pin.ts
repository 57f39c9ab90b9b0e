import { existsSync } from "node:fs";
import { ask, rootsSchedulerHint } from "../../daemon/index.ts";
import { socketPath } from "../../relay/index.ts";
import { printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson, table } from "../output.ts";
import { hostStoreUri, storePathArgument } from "../store-path-argument.ts";

export async function pin(
  name: string | undefined,
  names: string[],
  options: CommonOptions,
): Promise<void> {
  if (name === undefined) return list(options);
  if (names.length === 0)
    throw new Error(`give the paths that "${name}" should keep. "drover unpin" drops a pin`);
  const paths = names.map(storePathArgument);
  const from = await hostStoreUri();
  const pinned = await ask("pin", { name, paths, from }, startIfNone());
  if (options.json) printJson({ pin: pinned });
  else
    console.log(
      printable(
        `Pinned ${paths.length} path(s) as "${name}", in ` +
          `${["the gateway's store", ...(pinned?.caches ?? [])].join(", ")}.`,
      ),
    );
}

export async function unpin(name: string, { json }: CommonOptions): Promise<void> {
  await ask("unpin", name, startIfNone());
  if (json) printJson({ unpinned: name });
  else console.log(printable(`Dropped the pin "${name}".`));
}

async function list({ config, json }: CommonOptions): Promise<void> {
  const pins = await queryOnlineOrOffline("pins", null, config);
  const rows = pins.flatMap(({ name, pinnedAt, client, paths }) =>
    paths.map((path) => [name, new Date(pinnedAt).toLocaleString("sv"), client, path]),
  );
  if (json) printJson({ pins });
  else console.log(table(["PIN", "SINCE", "BY", "PATH"], rows) || "Nothing is pinned.");
}

/** Someone who has forgotten sudo must not get a farm of their own. */
function startIfNone(): { start: boolean } {
  const hint = existsSync(socketPath()) ? undefined : rootsSchedulerHint();
  if (hint) throw new Error(hint);
  return { start: true };
}
