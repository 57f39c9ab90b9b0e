import { createServer } from "node:net";
import type { Config } from "../config/index.ts";
import { gatewaySocketPath, prepareSocketPath, socketPath } from "../relay/index.ts";
import type { Clock } from "../time/index.ts";
import { Components } from "./components.ts";
import { ask, rootsSchedulerHint } from "./control.ts";
import { listenAt } from "./http-listener.ts";
import { prepareSocketGroup } from "./socket-group.ts";

/**
 * Every reason for which `drover serve` would refuse to start with this configuration, as this
 * user. It takes the same steps, and leaves a running scheduler alone.
 */
export async function startProblems(config: Config, clock: Clock): Promise<string[]> {
  const steps = [
    ...new Components(config, clock).services.map((service) => () => service.prepare(config)),
    () => prepareSocketPath(socketPath()),
    () => prepareSocketGroup(gatewaySocketPath(socketPath()), config.gateway.group),
    tryHttpAddress,
  ];
  const problems: string[] = [];
  for (const step of steps) {
    try {
      await step(config);
    } catch (error) {
      problems.push((error as Error).message);
    }
  }
  return problems;
}

async function tryHttpAddress({ listen }: Config): Promise<void> {
  if (!listen) return;
  const server = createServer();
  try {
    await listenAt(server, listen);
    server.close();
  } catch (error) {
    const { code } = (error as Error).cause as NodeJS.ErrnoException;
    if (code !== "EADDRINUSE" || !(await mayBeHeldByScheduler(listen))) throw error;
  }
}

/** A scheduler gives its port to its successor. One that cannot be asked is taken to have it. */
async function mayBeHeldByScheduler(address: string): Promise<boolean> {
  const portOf = (text = ""): string | undefined => text.split(":").at(-1);
  try {
    const answer = await ask("process", null);
    if (!answer) return rootsSchedulerHint() !== undefined;
    return portOf(answer.scheduler?.listen) === portOf(address);
  } catch {
    return true;
  }
}
