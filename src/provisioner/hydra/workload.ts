import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { type Machine, sshAddress } from "../../machines/index.ts";
import { canRunWebAssembly } from "../../ssh/index.ts";
import { writeAtomically } from "../../state/index.ts";
import type { PoolMember } from "../pool-member.ts";
import type { Workload } from "../workload.ts";
import { parseHydraStatus } from "./status.ts";

const TIMEOUT_MS = 30_000;
const MAX_STATUS_BYTES = 64 * 1024 * 1024;

/** Shell text, or a program with its arguments. */
type Command = string | readonly string[];

/** docs/reference.md describes each key. Durations are in milliseconds. */
export interface HydraSettings {
  readonly statusCommand?: Command;
  readonly statusUrl?: string;
  readonly machinesFile?: string;
  readonly updateCommand?: Command;
  readonly pollInterval: number;
  readonly drainDelay: number;
}

/** Takes demand from Hydra's queue runner, and gives it a machines file. */
export function hydraWorkload(
  settings: () => HydraSettings,
  members: () => readonly PoolMember[],
): Workload {
  const inheritedSteps = new WeakMap<PoolMember, number>();
  return {
    get pollMs(): number {
      return settings().pollInterval;
    },
    get settleMs(): number {
      return settings().drainDelay;
    },
    async observe() {
      const { statusCommand, statusUrl = "" } = settings();
      const status = await (statusCommand ? run(statusCommand, "") : download(statusUrl));
      return parseHydraStatus(status, members, inheritedSteps);
    },
    async publish({ machines }) {
      const { machinesFile, updateCommand } = settings();
      const text = machines
        .map(({ machine, leaving }) => (leaving ? "" : lineOf(machine)))
        .join("");
      if (machinesFile) await writeAtomically(machinesFile, text, 0o644);
      if (updateCommand) await run(updateCommand, text);
    },
  };
}

/**
 * All eight columns, and no scheme unless there is a port: the form that every release of Hydra
 * reads.
 */
function lineOf({
  address,
  systems,
  maxJobs,
  speedFactor,
  supportedFeatures,
  mandatoryFeatures,
}: Machine): string {
  const { user, host, port, sshKey, hostKey } = sshAddress(address) ?? {};
  const store = port === 22 ? `${user}@${host}` : `ssh://${user}@${host}:${port}`;
  const columns = [
    store,
    // Demand for i686-linux counts toward x86_64-linux, and Hydra sends a step only to a machine
    // that lists its system.
    [...new Set(systems.includes("x86_64-linux") ? [...systems, "i686-linux"] : systems)].join(),
    sshKey,
    maxJobs,
    speedFactor,
    // Unlike Nix, Hydra does not take a mandatory feature to be supported.
    [...new Set([...supportedFeatures, ...mandatoryFeatures])].join(),
    mandatoryFeatures.join(),
    hostKey,
  ];
  return `${columns.map((column) => column || "-").join(" ")}\n`;
}

async function run(command: Command, input: string): Promise<string> {
  const [program = "", ...args] =
    typeof command === "string" ? ["/bin/sh", "-c", command] : command;
  const running = promisify(execFile)(program, args, {
    timeout: TIMEOUT_MS,
    killSignal: "SIGKILL",
    maxBuffer: MAX_STATUS_BYTES,
  });
  running.child.stdin?.on("error", () => {}).end(input);
  try {
    return (await running).stdout;
  } catch (error) {
    // Node's own message repeats the command, which may hold a password.
    const {
      code,
      signal,
      stderr = "",
    } = error as { code?: unknown; signal?: string; stderr?: string };
    throw new Error(`${program} failed (${signal ?? code}): ${stderr.trim().slice(-500)}`);
  }
}

async function download(address: string): Promise<string> {
  // Without WebAssembly, fetch fails where nobody can catch it, which ends the process.
  if (!canRunWebAssembly())
    throw new Error(
      "statusUrl needs more address space than ulimit -v allows. Lift it, or use statusCommand",
    );
  const url = new URL(address);
  const login =
    url.username &&
    Buffer.from(decodeURIComponent(`${url.username}:${url.password}`)).toString("base64");
  url.username = "";
  url.password = "";
  const headers = { accept: "application/json", ...(login && { authorization: `Basic ${login}` }) };
  const response = await fetch(url, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(
    (error: Error) => {
      throw new Error(`cannot reach ${url.host}: ${((error.cause ?? error) as Error).message}`);
    },
  );
  if (!response.ok) {
    await response.body?.cancel();
    throw new Error(`${url.host} answered with status ${response.status}`);
  }
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of response.body ?? []) {
    bytes += chunk.length;
    if (bytes > MAX_STATUS_BYTES)
      throw new Error(
        `${url.host} sent more than ${MAX_STATUS_BYTES / 2 ** 20} MiB. ` +
          "Check that statusUrl names the queue runner's status",
      );
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
