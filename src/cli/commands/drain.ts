import { setTimeout as sleep } from "node:timers/promises";
import { ask } from "../../daemon/index.ts";
import { LEASE_MS, printable } from "../../scheduler/index.ts";
import { systemClock } from "../../time/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson } from "../output.ts";

const POLL_MS = 500;

interface Options extends CommonOptions {
  readonly force?: boolean;
  readonly wait?: boolean;
}

export async function drain(
  machine: string,
  { config, json, force = false, wait }: Options,
): Promise<void> {
  const uris = await queryOnlineOrOffline("drain", { machine, drained: true, force }, config);
  if (wait) await untilIdle(uris, config);
  report(uris, true, json);
}

export async function resume(machine: string, { config, json }: Options): Promise<void> {
  const change = { machine, drained: false, force: false };
  report(await queryOnlineOrOffline("drain", change, config), false, json);
}

async function untilIdle(uris: readonly string[], config: string | undefined): Promise<void> {
  let answeredAt = systemClock.now();
  // Twice in a row, since one scheduler hears of another's builds with a delay.
  for (let idle = 0; idle < 2; await sleep(POLL_MS)) {
    const answer = await ask("busy", uris);
    if (answer !== undefined) answeredAt = systemClock.now();
    // A builder stops the builds that no scheduler claims.
    else if (systemClock.now() - answeredAt > LEASE_MS) return;
    idle = (answer ?? (await queryOnlineOrOffline("busy", uris, config))) ? 0 : idle + 1;
  }
}

function report(uris: readonly string[], drained: boolean, json: boolean | undefined): void {
  const effect = drained ? "gets no new builds until it is resumed" : "takes builds again";
  if (json) printJson({ machines: uris.map((uri) => ({ uri, drained })) });
  else for (const uri of uris) console.log(printable(`${uri} ${effect}.`));
}
