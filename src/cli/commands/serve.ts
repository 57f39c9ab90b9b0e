import { configLoader } from "../config/load.ts";
import { tuneMemory } from "../service/memory.ts";
import { Service } from "../service/service.ts";

interface Options {
  readonly config?: string;
  readonly onDemand?: boolean;
}

export async function serve({ config, onDemand = false }: Options): Promise<number> {
  tuneMemory();
  const service = new Service(configLoader(config), onDemand);
  let signals = 0;
  const stop = (signal: string): void => (++signals === 1 ? service.stop(signal) : service.cancel(signal));
  process
    .on("SIGTERM", stop)
    .on("SIGINT", stop)
    .on("SIGHUP", () => service.reload());
  await service.run();
  // Connections to machines that have gone silent would keep the process waiting.
  process.exit(0);
}
