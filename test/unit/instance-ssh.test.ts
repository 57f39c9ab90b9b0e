import { describe, expect, test } from "vitest";
import { readHeartbeat } from "../../src/provisioner/instance-ssh/heartbeat-command.ts";
import { requireReady, UserDataFailedError } from "../../src/provisioner/instance-ssh/readiness.ts";

const unit = (id, properties) =>
  Object.entries({
    ExecMainStatus: 0,
    Id: id,
    LoadState: "loaded",
    ActiveState: "inactive",
    Job: "",
    ...properties,
  })
    .map(([name, value]) => `${name}=${value}\n`)
    .join("");
const ABSENT = { LoadState: "not-found" };
const systemd = (amazon, cloud) =>
  `${unit("amazon-init.service", amazon)}\n${unit("cloud-final.service", cloud)}\n`;

describe("an instance whose pool has disks or Nix settings", () => {
  const finished = systemd(ABSENT, { ActiveState: "active" });

  test("is not ready until they are set up, even if no user data is running", () => {
    expect(() => requireReady(finished, true)).toThrow("are not set up");
    expect(requireReady(`${finished}setup-status: 0\n`, true)).toEqual({});
  });

  test("is given up with the cause as plain text, without waiting for other user data", () => {
    const output = `${systemd(ABSENT, { Job: 7 })}setup-status: 1\nsetup-log: no\x1bdisk\n`;
    expect(() => requireReady(output, true)).toThrow(UserDataFailedError);
    expect(() => requireReady(output, true)).toThrow(/failed: no disk$/);
  });

  test("reports the set-up's warnings beside a failed script", () => {
    const output = `${systemd(ABSENT, { ActiveState: "failed" })}setup-status: 0\nsetup-log: odd\n`;
    expect(requireReady(output, true).warning).toMatch(/^odd; its user data failed/);
  });
});

describe("an instance", () => {
  test.each([
    ["amazon-init is queued", systemd({ Job: 131 }, ABSENT)],
    ["amazon-init runs", systemd({ ActiveState: "activating" }, ABSENT)],
    ["cloud-init has not begun", `${systemd(ABSENT, { Job: 7 })}status: not started\n`],
    ["cloud-init runs without systemd", "\nstatus: running\n"],
  ])("is not ready while %s", (_, output) => {
    expect(() => requireReady(output)).toThrow(/still running its user data/);
  });

  test("is not ready before the timer has handed its file to the SSH user", () => {
    expect(() => requireReady("\nheartbeat: unwritable\n")).toThrow("/run/drover-heartbeat");
  });

  test.each([
    ["amazon-init has finished", systemd({ ActiveState: "active" }, ABSENT)],
    ["it has neither service", systemd(ABSENT, ABSENT)],
    ["it has no systemd", "\n"],
    ["cloud-init is installed but not enabled", `${systemd(ABSENT, {})}status: not run\n`],
    [
      "cloud-init's last stage is masked",
      `${systemd(ABSENT, { LoadState: "masked" })}status: running\n`,
    ],
  ])("is ready when %s", (_, output) => {
    expect(requireReady(output)).toEqual({});
  });

  test("is given up when its NixOS configuration did not build, but only warned of when a script failed", () => {
    const failedWith = (ExecMainStatus) =>
      systemd({ ActiveState: "failed", ExecMainStatus }, ABSENT);
    expect(() => requireReady(failedWith(97))).toThrow(UserDataFailedError);
    expect(requireReady(failedWith(1)).warning).toContain("journalctl");
    expect(requireReady(systemd(ABSENT, { ActiveState: "failed" })).warning).toContain(
      "cloud-init status",
    );
  });
});

test.each([
  [true, 0, "postponed"],
  [true, 1, "failed"],
  [true, 3, "ineffective"],
  [false, 0, "ineffective"],
])("a heartbeat that started (%s) and ended with %d is %s", (started, exitCode, kind) => {
  expect(readHeartbeat({ started, exitCode, stdout: "", stderr: "" }).kind).toBe(kind);
});
