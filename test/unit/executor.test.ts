import { describe, expect, test, vi } from "vitest";
import { parseDerivation, StoreError } from "../../src/nix/index.ts";
import { UploadSharing } from "../../src/scheduler/builders/upload-sharing.ts";
import { BuildLimits } from "../../src/scheduler/executor/limits.ts";
import { withInputUpload } from "../../src/scheduler/executor/with-input-upload.ts";
import { withOutputCheck } from "../../src/scheduler/executor/with-output-check.ts";
import { withSession } from "../../src/scheduler/executor/with-session.ts";
import { withTiming } from "../../src/scheduler/executor/with-timing.ts";
import { BuildTask } from "../../src/scheduler/task/build-task.ts";
import { importOutputs } from "../../src/scheduler/task/import-outputs.ts";
import { PathLocations, Session, SessionPool } from "../../src/stores/index.ts";
import { fakeStore } from "../fake-store.ts";
import { SteppedClock } from "../stepped-clock.ts";

const path = (name) => `/nix/store/${"0".repeat(32)}-${name}`;
const info = (name, ...references) => ({
  path: path(name),
  narSize: 100,
  references: references.map(path),
  ca: "",
});
const storeOf = (...infos) => fakeStore(new Map(infos.map((each) => [each.path, each])));
const { inputDerivations: _, ...derivation } = parseDerivation(
  Buffer.from(`Derive([("out","${path("x")}","","")],[],[],"x","/sh",[],[("1","a"),("0","b")])`),
);
const SPEC = {
  drvPath: path("x.drv"),
  derivation,
  inputs: [path("app"), path("lib")],
  substitute: false,
};
const BUILT = { status: "Built", message: "", outputs: new Map() };

function attemptOn(store, client = storeOf(info("app", "lib"), info("lib"))) {
  const clock = new SteppedClock(0);
  const inputs = { infos: client.pathInfos, export: client.exportPaths };
  const outputs = { receive: (built) => importOutputs(client, built, { onImported() {} }) };
  const task = new BuildTask(SPEC, { inputs, outputs }, clock);
  const builder = { uri: "a", uploads: new UploadSharing(), link: {} };
  const session = new Session(store, 0);
  return {
    clock,
    settings: { clock },
    client,
    task,
    builder,
    access: {},
    grant: { entry: { slots: { downloading: 0 }, machine: { maxJobs: 1 } }, release() {} },
    session,
    storeProbePath: path("probe"),
    trust: "full",
    locations: new PathLocations(),
    holdUntilEnd() {},
  };
}

test("a spec survives a trip through JSON", () => {
  expect(JSON.parse(JSON.stringify(SPEC))).toEqual(SPEC);
});

describe("the upload stage", () => {
  const upload = withInputUpload(async () => BUILT);

  test("sends what is missing, references first, and nothing for the session's next build", async () => {
    const attempt = attemptOn(storeOf());
    await upload(attempt);
    await upload(attempt);
    expect(attempt.session.store.calls).toEqual([
      "pin",
      `import ${path("lib")}`,
      `import ${path("app")}`,
    ]);
  });

  test("counts what it sent and what it was spared", async () => {
    const attempt = attemptOn(storeOf(info("lib")));
    attempt.task.inputBytes = 200;
    await upload(attempt);
    expect(attempt.task.bytes.totals).toEqual({
      uploaded: 100,
      downloaded: 0,
      spared: 100,
      saved: 0,
    });
  });
});

describe("held outputs", () => {
  const download = async (attempt) => {
    const { held } = await withOutputCheck(async () => BUILT)(attempt);
    await attempt.task.context.outputs.receive(held);
  };

  test("imports an output that refers to a path that the client has, though it is no input", async () => {
    const attempt = attemptOn(storeOf(info("x", "other")), storeOf(info("other")));
    await download(attempt);
    expect([attempt.client.paths.has(path("x")), attempt.task.bytes.totals.downloaded]).toEqual([
      true,
      100,
    ]);
  });

  test.for([
    ["lacks the output", storeOf()],
    ["refers to a path that the client lacks", storeOf(info("x", "other"))],
  ])("blames a builder that %s", async ([, store]) => {
    await expect(download(attemptOn(store))).rejects.toMatchObject({ kind: "corrupt" });
  });
});

test("the timing stage gives a failed build no download phase", async () => {
  const attempt = attemptOn(storeOf());
  await withTiming(() => attempt.clock.step(5).then(() => ({ status: "PermanentFailure" })))(
    attempt,
  );
  expect(attempt.task.spans.map(({ phase }) => phase)).toEqual(["queue", "build"]);
});

describe("the session stage", () => {
  /** The sessions and levels of trust that were tried, and the outcome. */
  async function tries(errors, { kept }) {
    const attempt = attemptOn(undefined);
    const access = {
      trust: "full",
      sessions: new SessionPool(attempt.clock, async () => fakeStore()),
      closeIdle: () => access.sessions.closeIdle(),
    };
    if (kept) await access.sessions.use(attempt.task.signal, async () => {});
    Object.assign(attempt.builder, { accessFor: () => access });
    const seen = [];
    const next = async ({ session, trust }) => {
      seen.push(`${session.uses > 0 ? "kept" : "new"} ${trust}`);
      if (errors.length === 0) return BUILT;
      session.store.connection.close();
      throw errors.shift();
    };
    const grant = { entry: { machine: { address: { kind: "ssh", protocol: "worker" } } } };
    const outcome = await withSession(next)({ ...attempt, grant }).catch(({ message }) => ({
      status: message,
    }));
    return [...seen, outcome.status];
  }
  const refusal = (message, peer = "a") => new StoreError(peer, "refused", message);

  test("tries a new session once if a kept one fails", async () => {
    expect(await tries([refusal("stale"), refusal("real")], { kept: true })).toEqual([
      "kept full",
      "new full",
      "real",
    ]);
  });

  test("lowers its trust when the builder refuses, but not when the client's store does", async () => {
    const errors = [refusal("not privileged to build"), refusal("lacks a signature")];
    expect(await tries(errors, {})).toEqual(["new full", "new any-path", "new signed", "Built"]);
    expect(await tries([refusal("lacks a signature", "the local store")], {})).toEqual([
      "new full",
      "lacks a signature",
    ]);
  });
});

describe("limits", () => {
  function setUp(options, builderEnforces = () => false) {
    const [clock, stop] = [new SteppedClock(), vi.fn()];
    const none = { timeoutSeconds: 0, maxSilentSeconds: 0, maxLogBytes: 0 };
    const limits = new BuildLimits(
      { ...none, ...options },
      { clock, stop, builderEnforces, slackMs: 10_000, reportsStartAndEnd: true },
    );
    const stoppedAfter = (ms) => clock.step(ms).then(() => stop.mock.calls.length > 0);
    return { limits, stoppedAfter };
  }

  test("the timeout runs from the builder script's start, and not during a wait for a lock", async () => {
    const { limits, stoppedAfter } = setUp({ timeoutSeconds: 5 });
    limits.pause();
    expect(await stoppedAfter(100_000)).toBe(false);
    limits.started();
    expect([await stoppedAfter(4999), await stoppedAfter(1)]).toEqual([false, true]);
  });

  test("silence ends a build after twice the limit plus the slack, unless the builder is judging it", async () => {
    const { limits, stoppedAfter } = setUp({ maxSilentSeconds: 5 });
    await stoppedAfter(15_000);
    limits.admit(Buffer.from("x"));
    expect([await stoppedAfter(19_999), await stoppedAfter(1)]).toEqual([false, true]);
    expect(await setUp({ maxSilentSeconds: 5 }, () => true).stoppedAfter(100_000)).toBe(false);
  });
});
