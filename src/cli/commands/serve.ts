import { configLoader } from "../../config/index.ts";
import { Daemon, log, paceCollections } from "../../daemon/index.ts";
import { systemClock } from "../../time/index.ts";

interface Options {
  readonly config?: string;
  readonly onDemand?: boolean;
}

export async function serve({ config, onDemand = false }: Options): Promise<number> {
  paceCollections();
  const daemon = new Daemon(configLoader(config), onDemand, systemClock);
  let signals = 0;
  const stop = (signal: string): void =>
    ++signals === 1 ? daemon.stop(signal) : daemon.cancel(signal);
  process
    .on("SIGTERM", stop)
    .on("SIGINT", stop)
    .on("SIGUSR2", (signal) => daemon.restart(signal))
    .on("SIGHUP", () => daemon.reload())
    // One forgotten promise must not end every build. Node exits after an exception, as it should.
    .on("unhandledRejection", (reason) => log("error", "unhandled rejection", describe(reason)))
    .on("uncaughtExceptionMonitor", (error) => log("error", "crashed", describe(error)));
  await daemon.run();
  // Connections to machines that have gone silent would keep the process waiting.
  process.exit(0);
}

function describe(error: unknown): object {
  return { reason: error instanceof Error ? error.stack : String(error) };
}
