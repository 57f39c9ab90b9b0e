// The builder is a shell on this host, and its Nix is `cat` or a small script.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { DetachedPipes, SessionGoneError } from "../../src/scheduler/detached/detached-pipes.ts";
import { MarkerFilter } from "../../src/scheduler/detached/marker-filter.ts";
import { MARKER, printf } from "../../src/scheduler/detached/scripts.ts";
import { spawnChannel } from "../../src/ssh/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { signal, startedWith, until, which } from "../farm/process.ts";

const TOOLS = "cat kill mkdir mkfifo rm sleep tail tee wc".split(" ");

function builderWith(shell, { leaseMs = 60_000 } = {}) {
  const dir = fs.mkdtempSync(join(tmpdir(), "drover-"));
  const [bin, spool] = ["bin", "spool"].map((name) => join(dir, name));
  for (const each of [bin, spool]) fs.mkdirSync(each);
  for (const tool of TOOLS)
    fs.symlinkSync(which(shell === "busybox" ? shell : tool), join(bin, tool));
  fs.symlinkSync(which(shell), join(bin, "sh"));
  const processes = () => startedWith(`TMPDIR=${spool}\0`);
  const closed = new AbortController();
  onTestFinished(() => {
    closed.abort();
    signal(processes(), "SIGKILL");
    fs.rmSync(dir, { recursive: true, force: true });
  });
  const host = { reachable: true, spool, processes };
  const channel = () => {
    const real = spawnChannel(join(bin, "sh"), [], { PATH: bin, TMPDIR: spool }, { kill: false });
    const write = real.stdin.write.bind(real.stdin);
    let isMute = false;
    real.stdin.write = (text) => isMute || write(text.replace("/bin/sh", join(bin, "sh")));
    let onLost = (_) => {};
    let isLost = false;
    /** A half-dead channel stays open on the builder, and nobody reads it. */
    host.cut = (how = "reset") => {
      isLost = true;
      if (how === "reset") real.close();
      else
        for (const stream of [real.stdout, real.stderr])
          stream.pause().removeAllListeners("data").resume = () => {};
      onLost("the link was lost");
    };
    host.mute = () => (isMute = true);
    const ended = Promise.race([real.ended, new Promise((resolve) => (onLost = resolve))]);
    const close = () => isLost || real.close();
    return { ...real, ended, close, exitCode: () => (isLost ? undefined : real.exitCode()) };
  };
  const run = async (_, greet) =>
    host.reachable ? greet(channel()) : Promise.reject(new Error("down"));
  const deps = {
    runner: { run },
    clock: systemClock,
    stallMs: 20_000,
    leaseMs,
    closed: closed.signal,
  };
  const watched = (pipes) => {
    const seen = Object.assign(pipes, { out: "", err: "" });
    pipes.stdout.on("data", (bytes) => (seen.out += bytes.toString("latin1")));
    pipes.stderr.on("data", (bytes) => (seen.err += bytes.toString("latin1")));
    return seen;
  };
  host.start = async (command) => {
    const pipes = watched(new DetachedPipes(deps));
    pipes.started = await pipes.start(channel(), command);
    pipes.endGreeting();
    return pipes;
  };
  host.replay = (address) => watched(new DetachedPipes(deps, address));
  host.isClean = () =>
    until("a clean builder", () => fs.readdirSync(spool).length + processes().length === 0);
  return host;
}

const retrying = (attach) =>
  until("the link", () =>
    attach().then(
      () => true,
      (error) => (error instanceof SessionGoneError ? Promise.reject(error) : false),
    ),
  );
const ECHO_TWICE = `while read -r line; do echo "$line"; echo "log $line" >&2; done`;

describe.each(["dash", "bash", "busybox"])("with %s", (shell) => {
  test("every byte gets through, and a session that is closed leaves nothing", async () => {
    const builder = builderWith(shell);
    const pipes = await builder.start("cat");
    const all = Buffer.from(Array.from({ length: 40_000 }, (_, at) => (at % 3 ? at % 256 : 0x31)));
    pipes.stdin.write(all);
    await until("the echo", () => pipes.out.length >= all.length);
    expect(pipes.out).toBe(all.toString("latin1"));
    expect(fs.statSync(join(builder.spool, fs.readdirSync(builder.spool)[0])).mode & 0o777).toBe(
      0o700,
    );
    pipes.close();
    await builder.isClean();
  });

  test.for(["reset", "half-dead"])(
    "a held session loses and repeats nothing after a %s link",
    async (how) => {
      const builder = builderWith(shell);
      const pipes = await builder.start(ECHO_TWICE);
      pipes.hold(retrying);
      pipes.stdin.write("one\n");
      await until("the first line", () => pipes.out && pipes.err);
      builder.mute();
      pipes.stdin.write("lost on its way\n");
      builder.cut(how);
      pipes.stdin.write("while away\n");
      await until("the last line", () => pipes.out.includes("away"));
      await pipes.flushStderr();
      expect([pipes.out, pipes.err]).toEqual([
        "one\nlost on its way\nwhile away\n",
        "log one\nlog lost on its way\nlog while away\n",
      ]);
      pipes.close();
      await builder.isClean();
    },
  );

  test("another process reads the reply again, and its close stops the session", async () => {
    const builder = builderWith(shell);
    const first = await builder.start(ECHO_TWICE);
    first.stdin.write("earlier\n");
    await until("the earlier reply", () => first.out && first.err);
    const { address } = first;
    first.hold(retrying);
    first.stdin.write("request\n");
    await until("the reply", () => first.out.includes("request"));
    first.abandon();
    const second = builder.replay(address);
    second.hold(retrying);
    second.stdin.write("request\n");
    await until("the replay", () => second.out && second.err);
    expect([second.out, second.err]).toEqual(["request\n", "log request\n"]);
    second.close();
    await builder.isClean();
  });

  test("a held session that nobody comes back for ends with its lease, and a watched one does not", async () => {
    const builder = builderWith(shell, { leaseMs: 1000 });
    const pipes = await builder.start("cat");
    pipes.hold(retrying);
    await systemClock.sleep(1500);
    pipes.stdin.write("alive");
    expect(await until("the echo", () => pipes.out)).toBe("alive");
    pipes.abandon();
    await builder.isClean();
  });
});

test("a session that is not held ends with its channel", async () => {
  const builder = builderWith("dash");
  const pipes = await builder.start("cat");
  pipes.hold(retrying)();
  pipes.stdin.write("x");
  await until("the echo", () => pipes.out);
  builder.cut();
  expect(await pipes.ended).toBe("the link was lost");
  await builder.isClean();
});

test("a stop while the link is down takes effect when it is back", async () => {
  const builder = builderWith("dash");
  const pipes = await builder.start("cat");
  pipes.hold(retrying);
  pipes.stdin.write("x");
  await until("the echo", () => pipes.out);
  builder.reachable = false;
  builder.cut();
  pipes.close();
  await pipes.ended;
  expect(fs.readdirSync(builder.spool)).toHaveLength(1);
  builder.reachable = true;
  await builder.isClean();
});

test("after a reboot the session is gone, and its directory is removed", async () => {
  const builder = builderWith("dash");
  const pipes = await builder.start("cat");
  pipes.hold(retrying);
  pipes.stdin.write("x");
  await until("the echo", () => pipes.out);
  for (const name of ["SIGSTOP", "SIGKILL"]) signal(builder.processes(), name);
  expect(await pipes.ended).toContain("SIGKILL");
  await builder.isClean();
});

test("Nix's last words and exit code arrive, and it does not ignore SIGINT", async () => {
  const pipes = await builderWith("bash").start("cat /proc/self/status; echo bye >&2; exit 3");
  expect([await pipes.ended, pipes.exitCode(), pipes.err]).toEqual(["exit code 3", 3, "bye\n"]);
  expect(pipes.out).toMatch(/^SigIgn:\s+0+$/m);
});

test("a builder that cannot spool says so", async () => {
  const builder = builderWith("dash");
  fs.rmdirSync(builder.spool);
  expect((await builder.start("cat")).started).toBe(false);
});

test("any bytes survive printf", () => {
  const samples = fc
    .sample(fc.uint8Array({ maxLength: 40 }), 300)
    .map((bytes) => Buffer.from(bytes));
  samples.push(Buffer.from("-v"), Buffer.from("%s\\c'\0" + "7"));
  const printed = execFileSync("dash", { input: samples.map(printf).join("\n") });
  expect(printed).toEqual(Buffer.concat(samples));
});

test("markers are found wherever the chunks end", () => {
  const piece = fc.constantFrom("\xff", "\xffdrover", "text\n", "marker");
  fc.assert(
    fc.property(fc.array(piece), fc.integer({ min: 1, max: 20 }), (pieces, size) => {
      const text = `${pieces.map((each) => (each === "marker" ? MARKER.toString("latin1") : each)).join("")}.`;
      let seen = "";
      const filter = new MarkerFilter(
        (bytes) => (seen += bytes.toString("latin1")),
        () => (seen += "marker"),
      );
      for (let at = 0; at < text.length; at += size)
        filter.write(Buffer.from(text.slice(at, at + size), "latin1"));
      expect(seen).toBe(`${pieces.join("")}.`);
    }),
  );
});
