import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import * as autoTransport from "../../src/ssh/auto-transport.ts";
import * as direct from "../../src/ssh/direct.ts";
import { LoginCache } from "../../src/ssh/login-cache.ts";
import * as sshConfig from "../../src/ssh/ssh-config.ts";
import { SteppedClock } from "../stepped-clock.ts";

const MAX_AGE_MS = 5 * 60_000;
const IDLE_ANSWER_MS = 5000;

/** A login whose commands run until the test ends them. */
class FakeLogin {
  client = "fake";
  hasLogin = true;
  /** What becomes of new commands: "answers", "fails" or "hangs". */
  link = "answers";

  async run(_command, greet) {
    if (this.link === "fails") throw new Error("connection reset");
    if (this.link === "hangs") await new Promise(() => {});
    const channel = { login: this, stdin: new PassThrough(), close() {} };
    channel.ended = new Promise((resolve) => {
      channel.end = resolve;
    });
    return greet(channel);
  }

  close() {
    this.hasLogin = false;
  }
}

afterEach(() => vi.restoreAllMocks());

function setUp(config) {
  const clock = new SteppedClock();
  const cache = new LoginCache(clock);
  const logins = [];
  function logIn() {
    logins.push(new FakeLogin());
    return logins.at(-1);
  }
  vi.spyOn(direct, "directTransport").mockImplementation(logIn);
  vi.spyOn(autoTransport, "AutoTransport").mockImplementation(logIn);
  vi.spyOn(sshConfig, "readSshConfig").mockResolvedValue(config);
  const timeouts = { clock, connectTimeoutMs: 10_000, deadAfterMs: 30_000 };
  const asUser = (user) => cache.direct({ host: "a", user }, timeouts);
  const withEnv = (env) => cache.configured({ host: "a" }, { ...timeouts, env });
  const start = (runner = asUser("nix")) => runner.run("nix-daemon", async (channel) => channel);
  async function finish(channel) {
    channel.end("exit code 0");
    await clock.step();
    return channel.login;
  }
  /** Runs a command to its end, and returns the login that it ran on. */
  const run = async (runner) => finish(await start(runner));
  const stillOpen = () => logins.map(({ hasLogin }) => hasLogin);
  return { clock, cache, logins, asUser, withEnv, start, finish, run, stillOpen };
}

describe("sharing", () => {
  test("commands share a login, side by side and in turn, unless their destinations differ", async () => {
    const { logins, asUser, start, finish, run } = setUp();
    await Promise.all((await Promise.all([start(), start()])).map(finish));
    await run();
    expect(logins).toHaveLength(1);
    expect(await run(asUser("other"))).not.toBe(logins[0]);
  });

  test("the environment must be the same, but for its order and the shell's own variables", async () => {
    const { withEnv, run } = setUp();
    const login = await run(withEnv({ A: "1", B: "2", PWD: "/a" }));
    expect(await run(withEnv({ B: "2", A: "1", PWD: "/b", SHLVL: "2" }))).toBe(login);
    expect(await run(withEnv({ A: "1", B: "3" }))).not.toBe(login);
  });

  test.for(["config", "key", "known_hosts"])(
    "an edit to the %s file leads to a new login",
    async (name) => {
      const directory = mkdtempSync(join(tmpdir(), "drover-"));
      onTestFinished(() => rmSync(directory, { recursive: true }));
      const file = (each) => join(directory, each);
      writeFileSync(file(name), "before");
      const values = new Map([
        ["identityfile", [file("key")]],
        ["userknownhostsfile", [file("known_hosts")]],
      ]);
      const { withEnv, run } = setUp({ files: [file("config")], values });
      const runner = withEnv({});
      const login = await run(runner);
      expect(await run(runner)).toBe(login);
      appendFileSync(file(name), " and after");
      expect(await run(runner)).not.toBe(login);
    },
  );

  test("a runner names its client once it has run a command", async () => {
    const { asUser, run } = setUp();
    const runner = asUser("nix");
    expect(runner.client).toBe("SSH");
    await run(runner);
    expect(runner.client).toBe("fake");
  });

  test("of other clients' logins, the busy ones and the latest idle one stay", async () => {
    const { asUser, start, run, stillOpen } = setUp();
    await start(asUser("busy"));
    for (const user of ["first", "second", "third"]) await run(asUser(user));
    expect(stillOpen()).toEqual([true, false, true, true]);
  });
});

describe("the end of a login", () => {
  test("an idle one is closed five minutes after it began", async () => {
    const { clock, run, stillOpen } = setUp();
    await run();
    await clock.step(MAX_AGE_MS - 1);
    await run();
    expect(stillOpen()).toEqual([true]);
    await clock.step(1);
    expect(stillOpen()).toEqual([false]);
  });

  test.for([
    ["by age", ({ clock }) => clock.step(MAX_AGE_MS)],
    ["on request", ({ cache }) => cache.expire()],
  ])(
    "one that has expired %s takes no new commands, and lasts until its last one ends",
    async ([, expire]) => {
      const context = setUp();
      const { start, finish, run, stillOpen } = context;
      const [first, second] = [await start(), await start()];
      await expire(context);
      await run();
      await finish(first);
      expect(stillOpen()).toEqual([true, true]);
      await finish(second);
      expect(stillOpen()).toEqual([false, true]);
    },
  );

  test("closing the cache ends busy and expired logins, and leaves no timer", async () => {
    const { cache, clock, start, stillOpen } = setUp();
    await start();
    cache.expire();
    await start();
    cache.close();
    expect([stillOpen(), clock.pending]).toEqual([[false, false], 0]);
  });

  test("a command that borrows an open login does not keep it open", async () => {
    const { cache, clock, start, run } = setUp();
    expect(cache.open()).toBeUndefined();
    const login = await run();
    expect((await start(cache.open())).login).toBe(login);
    await clock.step(MAX_AGE_MS);
    expect([login.hasLogin, cache.open()]).toEqual([false, undefined]);
  });
});

describe("a login that has died", () => {
  test("is replaced at once if it was idle and the command fails", async () => {
    const { logins, run, stillOpen } = setUp();
    (await run()).link = "fails";
    expect(await run()).toBe(logins[1]);
    expect(stillOpen()).toEqual([false, true]);
  });

  test.for([
    ["have ended", (channel) => channel.end("exit code 0")],
    ["were closed but never ended", (channel) => channel.close()],
    ["have had the end of their input", (channel) => channel.stdin.end()],
  ])("is replaced after five seconds of silence if its commands %s", async ([, leave]) => {
    const { clock, logins, start, stillOpen } = setUp();
    leave(await start());
    await clock.step();
    logins[0].link = "hangs";
    const starting = start();
    await clock.step(IDLE_ANSWER_MS - 1);
    expect(stillOpen()).toEqual([true]);
    await clock.step(1);
    expect((await starting).login).toBe(logins[1]);
    expect(stillOpen()).toEqual([false, true]);
  });

  test("is not closed under a command that has started on it meanwhile", async () => {
    const { clock, logins, start, run, stillOpen } = setUp();
    (await run()).link = "hangs";
    const slow = start();
    await clock.step();
    logins[0].link = "answers";
    expect((await start()).login).toBe(logins[0]);
    await clock.step(IDLE_ANSWER_MS);
    expect((await slow).login).toBe(logins[1]);
    expect(stillOpen()).toEqual([true, true]);
  });

  test("fails the command if others are running on it", async () => {
    const { logins, start } = setUp();
    (await start()).login.link = "fails";
    await expect(start()).rejects.toThrow("connection reset");
    expect(logins).toHaveLength(1);
  });

  test("is not tried again if it was new", async () => {
    const { logins, asUser } = setUp();
    const refuse = () => Promise.reject(new Error("no greeting"));
    await expect(asUser("nix").run("nix-daemon", refuse)).rejects.toThrow("no greeting");
    expect(logins).toHaveLength(1);
  });
});
