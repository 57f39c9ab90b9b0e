import type { EventEmitter } from "node:events";
import type { ProvisionerEvents } from "../provisioner/index.ts";
import type { Scheduler } from "../scheduler/index.ts";
import { log } from "./log.ts";

export function logScheduler({ events }: Scheduler): void {
  events.on("finished", ({ drvPath, client, machine, attempts, result, message, spans }) => {
    const seconds = ((spans.at(-1)?.end ?? 0) - (spans[0]?.start ?? 0)) / 1000;
    const fields = {
      drvPath,
      client,
      machine,
      attempts,
      result,
      seconds,
      reason: message || undefined,
    };
    log(result === "error" ? "error" : "info", "build finished", fields);
  });
  events.on("rebuilt", ({ drvPath, verdict }) =>
    log(verdict === "different" ? "warn" : "info", "rebuild finished", { drvPath, verdict }),
  );
  events.on("retried", (retry) => log("warn", "build retried", retry));
  events.on("killed", (kill) => log("warn", "build killed", kill));
  events.on("overload", ({ machine, overloads }) => {
    const reason = overloads.map(({ message }) => message).join("; ");
    if (reason) log("warn", "machine is used last", { machine, reason });
    else log("info", "machine is used normally again", { machine });
  });
  events.on("health", ({ machine, health }) => {
    if (health.state === "up") log("info", "machine is back", { machine });
    else
      log("warn", "machine benched", {
        machine,
        reason: health.reason,
        probeAt: new Date(health.probeAt),
      });
  });
}

export function logProvisioner(events: EventEmitter<ProvisionerEvents>): void {
  events.on("stage", ({ stage, ...fields }) => log("info", `instance ${stage}`, fields));
  events.on("failure", ({ operation, ...fields }) =>
    log("warn", `trouble with ${operation}`, fields),
  );
}
