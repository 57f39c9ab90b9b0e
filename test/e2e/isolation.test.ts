// No client, build or damaged file may hold up or fail anyone else.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { encodeHello } from "../../src/relay/hello.ts";
import { Frame, PROTOCOL, VERSION, writeFrame } from "../../src/relay/index.ts";
import { CAN_SHAPE_NIXOS, debianTest, test } from "../farm/fixture.ts";
import { family, readProc, signal, until } from "../farm/process.ts";
import { remoteStore } from "../farm/remote-store.ts";
import { wire } from "../unit/scripted-nix.ts";

const LINES = 30_000;
const LOUD = `job "loud" ''
  cat /whoami >> /gate/loud.started
  while [ ! -e /gate/loud.go ]; do sleep 0.03; done
  yes $(printf %0999d 0) | head -n ${LINES}
  echo > $out
''`;

const states = async (lab) => (await lab.json("status")).machines.map(({ state }) => state);

debianTest.for(["the hook", "--builders"])(
  "a client of %s that is stopped frees its slot, and ends well when it goes on",
  async (way, { lab }) => {
    const { ci, hosts, build, built } = await remoteStore(lab);
    const client =
      way === "the hook" ? lab.build(LOUD, hosts[0].line()) : lab.build(LOUD, ci(), { hook: "" });
    await lab.started("loud");
    const stopped = client.signalAll("SIGSTOP");
    lab.release("loud");
    await build(`where "next"`).ok();
    expect(await built()).toContain("next");
    signal(stopped, "SIGCONT");
    const { stderr } = await client.ok();
    // Nix's own hook drops lines whenever it is ahead of its Nix, whatever the builder.
    if (way === "the hook") expect(stderr.match(/^0{999}$/gm)).toHaveLength(LINES);
  },
);

debianTest("a second SIGTERM ends a scheduler whose client reads nothing", async ({ lab }) => {
  const { hosts, scheduler } = await remoteStore(lab);
  const client = lab.build(LOUD, hosts[0].line());
  await lab.started("loud");
  client.signalAll("SIGSTOP");
  lab.release("loud");
  await scheduler.says(/build finished/);
  scheduler.child.kill("SIGTERM");
  await scheduler.says(/draining/);
  scheduler.child.kill("SIGTERM");
  expect((await scheduler.done).code).toBe(0);
});

test("a graph whose client is away keeps a step that it shares with one that is cancelled", async ({
  lab,
}) => {
  const { build, graphs } = await remoteStore(lab);
  const graph = (name) => `job "${name}" "cat \${held "shared"} > $out"`;
  const first = build(graph("first"), { salt: "s" });
  await lab.started("shared");
  const second = () => build(graph("second"), { salt: "s", client: "ann" });
  const away = second();
  await until("both graphs", async () => (await graphs())[1]?.steps.running === 1);
  await away.destroy();
  await until("the client to be missed", async () => (await graphs())[1].followers === 0);
  await lab.drover(["cancel", "first"]).ok();
  expect((await first.done).code).not.toBe(0);
  lab.release();
  await second().ok();
  expect(lab.starts("shared")).toHaveLength(1);
});

debianTest.runIf(CAN_SHAPE_NIXOS)(
  "an output that fills the gateway's disk fails only its own build",
  async ({ lab }) => {
    const disk = join(lab.dir, "disk");
    fs.mkdirSync(disk);
    execFileSync("mount", ["-t", "tmpfs", "-o", "size=20m", "none", disk]);
    lab.defer(() => execFileSync("umount", ["--lazy", disk]));
    const { build } = await remoteStore(lab, { gateway: `store = "${disk}"\nmaxSize = "10MiB"` });
    expect((await build(`blob "huge" 30`).done).stderr).toContain("No space left");
    expect(fs.readdirSync(`${disk}/nix/store`).filter((name) => name.endsWith("-huge"))).toEqual(
      [],
    );
    await build(`blob "small" 5`).ok();
    expect(await states(lab)).toEqual(["up"]);
  },
);

test("a zeroed file in the gateway's store is named and built again, and no builder is blamed", async ({
  lab,
}) => {
  const { build, view, hosts } = await remoteStore(lab);
  const base = `job "base" "echo contents > $out"`;
  const path = await build(base, { salt: "s" }).out();
  fs.writeFileSync(view.real(path), Buffer.alloc("contents\n".length));
  // The builder has to be sent the path, so it must lose its own copy.
  await hosts[0].dropSessions();
  await until(
    "the builder to let go",
    async () => (await hosts[0].run("nix-store", ["--delete", path]).done).code === 0,
  );
  const top = () => build(`job "top" "cat \${${base}} > $out"`, { salt: "s" });
  expect((await top().done).stderr).toContain(`${path} is damaged`);
  expect(await states(lab)).toEqual(["up"]);
  expect(view.read(await top().out())).toBe("contents");
});

test("200 connections to the gateway share a few Nix processes", async ({ lab }) => {
  const scheduler = await lab.serve("");
  const hello = {
    protocol: PROTOCOL,
    version: VERSION,
    service: "gateway",
    name: "worker ci",
    env: {},
  };
  const ask = () => {
    const socket = connect(`${lab.places.DROVER_SOCKET}.gateway`);
    lab.defer(() => socket.destroy());
    writeFrame(socket, Frame.Hello, encodeHello(hello));
    writeFrame(
      socket,
      Frame.Input,
      wire(0x6e697863, 0x123, 0, 0, 26, `/nix/store/${"0".repeat(32)}-x`),
    );
    const chunks = [];
    socket.on("data", (chunk) => chunks.push(chunk));
    return until("an answer", () => Buffer.concat(chunks).includes(wire(0x616c7473, 0)));
  };
  await Promise.all(Array.from({ length: 200 }, ask));
  const daemons = family(scheduler.pid).filter((pid) =>
    readProc(pid, "cmdline").includes("--stdio"),
  );
  expect(daemons.length).toBeLessThanOrEqual(40);
});

test("a zeroed path that a client fetches is named", async ({ lab }) => {
  const { build, view, laptop, storeOf } = await remoteStore(lab);
  const path = await build(`job "base" "echo contents > $out"`).out();
  fs.writeFileSync(view.real(path), Buffer.alloc("contents\n".length));
  const copy = await laptop.run("nix", ["copy", "--no-check-sigs", "--from", storeOf("ci"), path])
    .done;
  expect(copy.stderr).toContain(`${path} is damaged`);
});
