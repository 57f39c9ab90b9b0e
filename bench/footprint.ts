import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { family, readProc, until } from "../test/farm/process.ts";
import { replace } from "../test/farm/restarts.ts";
import { printLines } from "./page.ts";
import { figure, target, title } from "./report.ts";

const megabytes = (pid, file, field) =>
  (Number(new RegExp(`^${field}:\\s+(\\d+)`, "m").exec(readProc(pid, file))?.[1] ?? 0) * 1024) /
  1e6;
export const pss = (pid) => megabytes(pid, "smaps_rollup", "Pss");
export const peakRss = (pid) => megabytes(pid, "status", "VmHWM");

export async function nar(lab) {
  title("A 4 GiB output, and then the same as an input");
  const [a, b, scheduler] = await Promise.all([lab.builder("a"), lab.builder("b"), lab.serve()]);
  const huge = `job "huge" "head -c 4294967296 /dev/urandom > $out"`;
  await lab.build(huge, a.line(), { salt: "x" }).ok();
  await lab.build(`job "reader" "echo > $out; : \${${huge}}"`, b.line(), { salt: "x" }).ok();
  target("scheduler's peak RSS", peakRss(scheduler.pid), "< 250", " MB");
}

export async function longRun(lab) {
  title("10,000 builds in a row, as 100 chains of 100");
  const [builder, { pid }] = await Promise.all([lab.builder("a"), lab.serve()]);
  for (let round = 1; round <= 100; round++) {
    await lab.build("chain 100", builder.line()).ok();
    if (round !== 10 && round % 25 !== 0) continue;
    await sleep(500);
    const counts = `${readdirSync(`/proc/${pid}/fd`).length} descriptors, ${family(pid).length} processes`;
    figure(
      `after ${round * 100}`,
      `${megabytes(pid, "status", "VmRSS").toFixed(0)} MB RSS, ${counts}`,
    );
  }
  target("scheduler's peak RSS", peakRss(pid), "< 250", " MB");
}

export async function lookAhead(lab) {
  const builders = await lab.builders("a", "b", "c", "d");
  const lines = builders.map((builder) => builder.line({ jobs: 2 }));
  for (const relay of ["native", "node"]) {
    title(`1,000 ready builds on 8 slots under ulimit -n 1024, ${relay} relay`);
    const via = ["sh", "-c", 'ulimit -n 1024 && exec "$@"', "-"];
    const work = `many 1000 (i: job "x\${i}" "while [ ! -e /gate/${relay}.go ]; do sleep 0.1; done; echo > $out")`;
    const build = lab.build(work, lines, { via, env: { DROVER_RELAY: relay } });
    await until(
      "the look-ahead to fill",
      () => build.stderr.includes("waiting for a machine"),
      120_000,
    );
    const hooks = family(build.pid).filter((pid) =>
      /drover-relay|__hook/.test(readProc(pid, "cmdline")),
    );
    const each = hooks.reduce((sum, pid) => sum + pss(pid), 0) / hooks.length;
    figure("builds accepted", hooks.length - 1);
    if (relay === "native") target("PSS per waiting build", each, "<= 1", " MB");
    else figure("PSS per waiting build", `${each.toFixed(1)} MB`);
    const startedAt = performance.now();
    lab.release(relay);
    figure(
      "built",
      `${(await build.ok()).lines.length} in ${((performance.now() - startedAt) / 1000).toFixed(0)} s`,
    );
  }
}

export async function logMemory(lab) {
  for (const scheme of ["ssh", "ssh-ng"]) {
    title(`A build with a log of 200 MB, over ${scheme}`);
    const [builder, scheduler] = await Promise.all([lab.builder(scheme), lab.serve()]);
    const args = ["--no-build-output", "--option", "keep-build-log", "false"];
    const build = (script) =>
      lab.build(`job "x" ''${script}''`, builder.line({ scheme }), { args });
    await build(printLines(100)).ok();
    const before = peakRss(scheduler.pid);
    await build(printLines(2_000_000)).ok();
    target("growth of the scheduler's peak RSS", peakRss(scheduler.pid) - before, "<= 50", " MB");
    await scheduler.destroy();
  }
}

export async function restart(lab) {
  title("From SIGUSR2 until a successor shows all 8 running builds");
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
  const build = lab.build(`many 8 (i: held "x\${i}")`, builder.line({ jobs: 8 }));
  await until("the builds to start", () => lab.allStarted.length === 8);
  const startedAt = performance.now();
  await replace(lab, scheduler, "SIGUSR2");
  await until("the builds to show", async () => (await lab.json("status")).builds?.length === 8);
  target("restart", (performance.now() - startedAt) / 1000, "< 5", " s");
  lab.release();
  await build.ok();
}
