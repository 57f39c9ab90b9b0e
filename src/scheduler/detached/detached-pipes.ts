import { randomBytes } from "node:crypto";
import { Readable, Writable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Pipes, Store } from "../../nix/index.ts";
import type { Channel, CommandRunner } from "../../ssh/index.ts";
import { backoffMs, type Clock, type Timer, waitAtMost } from "../../time/index.ts";
import { Attachment } from "./attachment.ts";
import { MarkerFilter } from "./marker-filter.ts";
import * as shell from "./scripts.ts";

/** The builder stops a session that has not heard from a scheduler for this long. */
export const LEASE_MS = 15 * 60_000;
const RENEWALS_PER_LEASE = 8;
/** After a hang-up, Nix needs a moment to kill its build and clean up. */
const STOP_WAIT_MS = 2000;
const RETRY_STOP = { firstMs: 250, longestMs: 5000 };

export interface DetachedDeps {
  readonly runner: CommandRunner;
  readonly clock: Clock;
  readonly stallMs: number;
  readonly leaseMs: number;
  /** Aborted once the machine is no longer in use. */
  readonly closed: AbortSignal;
}

/** All that another process needs in order to read the reply to a session's next request. */
export interface SessionAddress extends Readonly<shell.SpoolPosition> {
  readonly id: string;
  /** What Nix said in its greeting, in base64. */
  readonly greeting: string;
}

/** Calls `attach` until it succeeds. It rejects if the session should be given up. */
export type Reconnect = (attach: () => Promise<void>) => Promise<void>;

/** The builder has answered, and no longer has the session. */
export class SessionGoneError extends Error {}

interface SessionHold {
  readonly reconnect: Reconnect;
  /** The command lines since the hold began. The first has the number `#seq - lines.length + 1`. */
  readonly lines: string[];
}

export function detachedPipesOf({ connection }: Store): DetachedPipes | undefined {
  return connection.pipes instanceof DetachedPipes ? connection.pipes : undefined;
}

/**
 * The streams of a Nix process on a builder, as scripts.ts starts it. While it is held, they go on
 * across any number of SSH channels with no byte lost or repeated. Otherwise it ends with its
 * channel, as any session does.
 */
export class DetachedPipes implements Pipes {
  readonly stdin = new Writable({
    write: (bytes: Buffer, _, done) => {
      if (!this.#replays) this.#send(shell.sendCommand(bytes));
      done();
    },
  });
  readonly stdout = new Readable({ read: () => this.#attachment?.resume() });
  readonly stderr = new Readable({ read() {} });
  readonly ended: Promise<string>;
  readonly #deps: DetachedDeps;
  readonly #script: shell.ScriptOptions;
  readonly #position: shell.SpoolPosition;
  readonly #replays: boolean;
  readonly #filter = new MarkerFilter(
    (bytes) => this.stderr.push(bytes),
    () => this.#onMarker?.(),
  );
  readonly #renewals: Timer;
  #state: "open" | "ended" | "abandoned" = "open";
  #attachment: Attachment | undefined;
  #attaching: Promise<void> | undefined;
  #hold: SessionHold | undefined;
  #wasHeld = false;
  #seq = 0;
  #greeting: Buffer[] | string = [];
  #exitCode: number | undefined;
  #onMarker: (() => void) | undefined;
  #resolveEnded: (how: string) => void = () => {};

  /** With an `address`, it only replays that session's greeting and reply, and sends nothing. */
  constructor(deps: DetachedDeps, address?: SessionAddress) {
    const { id = randomBytes(12).toString("hex"), stdout = 0, stderr = 0 } = address ?? {};
    this.#deps = deps;
    this.#script = { id, leaseSeconds: Math.ceil(deps.leaseMs / 1000) };
    this.#position = { stdout, stderr };
    this.#replays = address !== undefined;
    this.ended = new Promise((resolve) => (this.#resolveEnded = resolve));
    this.#renewals = deps.clock.every(deps.leaseMs / RENEWALS_PER_LEASE, () =>
      this.#attachment?.send(this.#attaching ? "" : shell.commandLine(shell.RENEW)),
    );
    if (address) this.#greeting = address.greeting;
    if (address) this.stdout.push(Buffer.from(address.greeting, "base64"));
  }

  get reconnecting(): boolean {
    return this.#state !== "ended" && (!this.#attachment || this.#attaching !== undefined);
  }

  exitCode(): number | undefined {
    return this.#exitCode;
  }

  /**
   * Starts `command` through the shell on that channel. Returns false if the builder has answered
   * but cannot do that. If it has not answered, the streams end with the reason.
   */
  async start(channel: Channel, command: string): Promise<boolean> {
    const attachment = this.#use(channel);
    attachment.send(shell.startScript(this.#script, command));
    const answering = attachment.answer.then((answer) => ({ answer }));
    const limitMs = Math.max(this.#deps.stallMs, channel.statedTimeoutMs ?? 0);
    const { answer } = (await waitAtMost(this.#deps.clock, limitMs, answering)) ?? {};
    if (answer === "started") attachment.send(`${shell.definitions(this.#script)}\n`);
    else if (answer !== undefined || attachment.exited) {
      this.#end("it has no shell");
      return false;
    } else this.#end(`no answer in ${limitMs / 1000} s`);
    return true;
  }

  /** To be called when Nix's greeting has been read, and before anything else has been asked. */
  endGreeting(): void {
    if (typeof this.#greeting !== "string")
      this.#greeting = Buffer.concat(this.#greeting).toString("base64");
  }

  /** No request may be open. */
  get address(): SessionAddress {
    return { id: this.#script.id, greeting: String(this.#greeting), ...this.#position };
  }

  /** Makes the session outlive its channel, and this process. Returns the way to end that. */
  hold(reconnect: Reconnect): () => void {
    const hold = { reconnect, lines: [] };
    this.#hold = hold;
    this.#wasHeld = true;
    if (this.#replays) void this.#reconnect(hold, "the builder could not be reached");
    else this.#send(shell.HOLD);
    return () => {
      if (this.#hold !== hold || this.#state !== "open") return;
      if (this.reconnecting) return this.close();
      this.#hold = undefined;
      this.#send(shell.RELEASE);
    };
  }

  async flushStderr(): Promise<void> {
    const { clock, stallMs } = this.#deps;
    const marker = new Promise<boolean>((resolve) => (this.#onMarker = () => resolve(true)));
    this.#send(shell.FLUSH);
    // After a full disk the marker may never come.
    for (let seen = -1; seen !== this.#position.stderr || this.reconnecting; ) {
      seen = this.#position.stderr;
      if ((await waitAtMost(clock, stallMs, marker)) || this.#state === "ended") break;
    }
    await nextTurn();
  }

  /** Leaves a held session to somebody else. The streams fall silent, and `close` does nothing. */
  abandon(): void {
    if (this.#state !== "open") return;
    this.#state = "abandoned";
    this.#renewals.cancel();
    this.#attachment?.close();
    this.#attachment = undefined;
  }

  /** Stops the session. If it is held and out of reach, that is tried until its lease is over. */
  close(): void {
    if (this.#state === "abandoned") this.#resolveEnded("it was left to another scheduler");
    if (this.#state !== "open") return;
    this.#state = "ended";
    this.#onMarker?.();
    void this.#stopAttached().then((stopped) => this.#end("the session was closed", !stopped));
  }

  #send(command: string): void {
    if (this.#state !== "open") return;
    const line = shell.commandLine(command, this.#hold && ++this.#seq);
    this.#hold?.lines.push(line);
    if (!this.#attaching) this.#attachment?.send(line);
  }

  #use(channel: Channel): Attachment {
    const attachment = new Attachment(channel, this.#deps.clock, {
      stdout: (bytes) => {
        this.#position.stdout += bytes.length;
        if (typeof this.#greeting !== "string") this.#greeting.push(bytes);
        return this.stdout.push(bytes);
      },
      stderr: (bytes) => {
        this.#position.stderr += bytes.length;
        this.#filter.write(bytes);
      },
    });
    this.#attachment?.close();
    this.#attachment = attachment;
    if (this.#state !== "open") attachment.mute();
    void channel.ended.then((how) => {
      if (this.#attachment !== attachment || this.#attaching || this.#state !== "open") return;
      if (this.#hold && !attachment.exited) return void this.#reconnect(this.#hold, how);
      this.#exitCode = channel.exitCode();
      this.stderr.push(attachment.noise);
      this.#end(how, !attachment.exited);
    });
    return attachment;
  }

  async #reconnect({ reconnect }: SessionHold, how: string): Promise<void> {
    const noise = this.#attachment?.noise;
    this.#attachment = undefined;
    await reconnect(() => this.#attach()).catch((error) => {
      if (this.#state !== "open") return;
      if (noise) this.stderr.push(noise);
      this.#end(how, !(error instanceof SessionGoneError));
    });
  }

  /** A call while another is under way joins that one. */
  #attach(): Promise<void> {
    const { runner, clock, stallMs } = this.#deps;
    const greet = async (channel: Channel): Promise<string> => {
      const attachment = this.#use(channel);
      attachment.send(shell.attachScript(this.#script, this.#position));
      const answer = await waitAtMost(clock, stallMs, attachment.answer);
      if (answer === undefined) throw new Error(attachment.noise.toString().trim() || "no answer");
      return answer;
    };
    const attach = async (): Promise<void> => {
      try {
        const seq = /^attached (\d+)$/.exec(await runner.run("/bin/sh", greet))?.[1];
        if (!seq) throw new SessionGoneError("the builder no longer has the session");
        if (this.#state === "abandoned") throw new SessionGoneError("it is no longer ours");
        const lines = this.#hold?.lines ?? [];
        if (this.#replays && lines.length === 0) this.#seq = Number(seq);
        const missed = this.#seq - Number(seq);
        if (missed > 0 && this.#state === "open")
          this.#attachment?.send(lines.slice(-missed).join(""));
      } catch (error) {
        this.#attachment?.close();
        this.#attachment = undefined;
        throw error;
      } finally {
        this.#attaching = undefined;
      }
    };
    this.#attaching ??= attach();
    return this.#attaching;
  }

  /** Says whether the builder has confirmed it. */
  async #stopAttached(): Promise<boolean> {
    const attachment = this.#attaching ? undefined : this.#attachment;
    if (!attachment) return false;
    attachment.mute();
    attachment.channel.stdin.end(shell.commandLine(shell.STOP));
    await waitAtMost(this.#deps.clock, STOP_WAIT_MS, attachment.channel.ended);
    attachment.close();
    return attachment.exited;
  }

  async #stopWhenBack(): Promise<void> {
    const { clock, leaseMs, closed } = this.#deps;
    const deadline = clock.now() + leaseMs;
    for (let failures = 1; clock.now() < deadline && !closed.aborted; failures++) {
      const stopped = await this.#attach().then(
        () => this.#stopAttached(),
        (error) => error instanceof SessionGoneError,
      );
      if (stopped) return;
      await clock.sleep(backoffMs(RETRY_STOP, failures), closed).catch(() => {});
    }
  }

  #end(how: string, mayStillRun = false): void {
    this.#state = "ended";
    this.#renewals.cancel();
    this.#onMarker?.();
    if (this.#attaching) this.#attachment?.mute();
    else this.#attachment?.close();
    this.stdout.push(null);
    this.stderr.push(null);
    setImmediate(this.#resolveEnded, how);
    // A release may have been lost with the link.
    if (mayStillRun && this.#wasHeld) void this.#stopWhenBack();
  }
}
