import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

export function which(program) {
  const path = process.env.PATH.split(":")
    .map((directory) => `${directory}/${program}`)
    .find(existsSync);
  if (!path) throw new Error(`${program} is not on the PATH`);
  return path;
}

/** Polls until `check` gives something, and returns it. A costly check is made less often. */
export async function until(what, check, timeoutMs = 30_000) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; ) {
    const start = Date.now();
    const value = await check();
    if (value) return value;
    await sleep(15 + Math.min(Date.now() - start, 500));
  }
  throw new Error(`gave up waiting for ${typeof what === "function" ? what() : what}`);
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export function readProc(pid, file) {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return "";
  }
}

export const isRunning = (pid) => /\) [^Z]/.test(readProc(pid, "stat"));

/** A process and everything below it, parents first. */
export function family(root) {
  const children = new Map();
  for (const pid of readdirSync("/proc").map(Number).filter(Boolean)) {
    const parent = Number(/\) \S (\d+)/.exec(readProc(pid, "stat"))?.[1]);
    children.set(parent, [...(children.get(parent) ?? []), pid]);
  }
  const pids = [root];
  for (const pid of pids) pids.push(...(children.get(pid) ?? []));
  return pids;
}

/** The processes whose environment has all these texts. */
export function startedWith(...texts) {
  return readdirSync("/proc")
    .map(Number)
    .filter((pid) => {
      const environment = pid ? readProc(pid, "environ") : "";
      return texts.every((text) => environment.includes(text));
    });
}

export function signal(pids, name) {
  for (const pid of pids) {
    try {
      process.kill(pid, name);
    } catch {}
  }
}

/** A child process whose output is kept. */
export class Process {
  stdout = "";
  stderr = "";
  code;

  constructor(program, args, options) {
    this.child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
    this.pid = this.child.pid;
    this.program = program;
    for (const name of ["stdout", "stderr"]) {
      this.child[name]?.setEncoding("utf8").on("data", (text) => {
        this[name] += text;
      });
    }
    this.done = once(this.child, "close").then(([code, signalName]) => {
      this.code = code ?? signalName;
      return this;
    });
  }

  /** The lines of its standard output. */
  get lines() {
    return this.stdout.split("\n").filter(Boolean);
  }

  /** Waits for it to succeed. */
  async ok() {
    await this.done;
    if (this.code !== 0)
      throw new Error(`${this.program} ended with ${this.code}:\n${this.stderr.slice(-4000)}`);
    return this;
  }

  says(pattern) {
    const what = () => `${pattern} in:\n${this.stderr.slice(-4000)}`;
    return until(what, () => {
      const match = this.stderr.match(pattern);
      if (!match && this.code !== undefined) throw new Error(`it ended without ${what()}`);
      return match;
    });
  }

  /** Signals it and all its descendants, and returns their ids. */
  signalAll(name) {
    const pids =
      this.child.exitCode === null && this.child.signalCode === null ? family(this.pid) : [];
    signal(pids, name);
    return pids;
  }

  /** Freezes everything first, so that nothing sees another part die and says goodbye. */
  async destroy() {
    const frozen = this.signalAll("SIGSTOP");
    signal([...frozen, ...this.signalAll("SIGSTOP")], "SIGKILL");
    this.child.stdout?.destroy();
    this.child.stderr?.destroy();
    await this.done;
  }
}
