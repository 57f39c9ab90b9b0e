import { configLoader } from "../../config/index.ts";
import { Daemon, paceCollections } from "../../daemon/index.ts";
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
    .on("SIGHUP", () => daemon.reload());
  await daemon.run();
  // Connections to machines that have gone silent would keep the process waiting.
  process.exit(0);
}
