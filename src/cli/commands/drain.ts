import { setTimeout as sleep } from "node:timers/promises";
import { printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { printJson } from "../output.ts";

const POLL_MS = 500;

interface Options {
  readonly config?: string;
  readonly json?: boolean;
  readonly force?: boolean;
  readonly wait?: boolean;
}

export async function drain(
  machine: string,
  { config, json, force = false, wait }: Options,
): Promise<number> {
  const uris = await queryOnlineOrOffline("drain", { machine, drained: true, force }, config);
  // Twice in a row, since one scheduler hears of another's builds with a delay.
  for (let idle = 0; wait && idle < 2; await sleep(POLL_MS))
    idle = (await queryOnlineOrOffline("busy", uris, config)) ? 0 : idle + 1;
  return report(uris, true, json);
}

export async function resume(machine: string, { config, json }: Options): Promise<number> {
  return report(
    await queryOnlineOrOffline("drain", { machine, drained: false, force: false }, config),
    false,
    json,
  );
}

function report(uris: readonly string[], drained: boolean, json: boolean | undefined): number {
  if (json) printJson({ machines: uris.map((uri) => ({ uri, drained })) });
  else
    for (const uri of uris)
      console.log(
        printable(
          `${uri} ${drained ? "gets no new builds until it is resumed" : "takes builds again"}.`,
        ),
      );
  return 0;
}
