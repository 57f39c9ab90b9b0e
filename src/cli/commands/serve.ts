import { configLoader } from "../../config/index.ts";
import { Daemon, tuneMemory } from "../../daemon/index.ts";

interface Options {
  readonly config?: string;
  readonly onDemand?: boolean;
}

export async function serve({ config, onDemand = false }: Options): Promise<number> {
  tuneMemory();
  const service = new Daemon(configLoader(config), onDemand);
  let signals = 0;
  const stop = (signal: string): void =>
    ++signals === 1 ? service.stop(signal) : service.cancel(signal);
  process
    .on("SIGTERM", stop)
    .on("SIGINT", stop)
    .on("SIGHUP", () => service.reload());
  await service.run();
  // Connections to machines that have gone silent would keep the process waiting.
  process.exit(0);
}
