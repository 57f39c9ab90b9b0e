import { once } from "node:events";
import { expect } from "vitest";
import { gatewaySocketPath, listen } from "../../src/relay/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { DEBIAN, NIXOS, test } from "../farm/fixture.ts";
import { startGateway } from "../farm/gateway.ts";
import { until } from "../farm/process.ts";

const WAITING = /waiting for the scheduler to restart/;

async function farm(lab) {
  const [builder, { ci, sshd }] = await Promise.all([lab.builder("a"), startGateway(lab, "ci")]);
  const machines = lab.write("machines", builder.line({ jobs: 4 }));
  const scheduler = await lab.serve(`builders = "@${machines}"`);
  /** Each call is a host of its own, which has nothing of Drover's. */
  const call = (kind, name, scheme) =>
    lab.build(`${kind} "${name}"`, ci(scheme), { hook: null, from: lab.host(name) });
  const relays = () => sshd.commands.filter((command) => /^node .* gateway /.test(command)).length;
  /** The hook of the newest Nix holds the message back. */
  const waits = (build, count) =>
    lab.nixos ? until("a waiting client", () => relays() >= count) : build.says(WAITING);
  return { scheduler, call, waits };
}

/** A farm whose scheduler has had SIGTERM, and is still running the held build "early". */
async function stoppingFarm(lab) {
  const { scheduler, call, waits } = await farm(lab);
  const early = call("held", "early");
  await lab.started("early");
  scheduler.child.kill("SIGTERM");
  await scheduler.says(/draining/);
  return { scheduler, call, waits, early };
}

for (const { label, test } of [NIXOS, DEBIAN]) {
  test(`${label}: clients succeed at each stage of a restart that waits for the exit`, async ({
    lab,
  }) => {
    const { scheduler, call, waits, early } = await stoppingFarm(lab);

    await call("where", "served", "ssh").ok();
    const late = call("held", "late");
    await lab.started("late");
    lab.release("early");
    await early.ok();

    await scheduler.says(/clients wait for the next scheduler/);
    const waiting = call("where", "waiting");
    await waits(waiting, 2);
    lab.release("late");
    await Promise.all([late.ok(), scheduler.ok()]);

    // Over ssh:// Nix holds the message back.
    const silent = call("where", "silent", "ssh");
    const between = call("where", "between");
    await waits(between, 3);
    await lab.serve();
    await Promise.all([waiting.ok(), silent.ok(), between.ok()]);
    expect(lab.starts("late")).toHaveLength(1);
  });
}

test("a successor takes new clients, and the builds of the stopping scheduler", async ({ lab }) => {
  const { scheduler, call, early } = await stoppingFarm(lab);
  const during = [call("where", "one"), call("where", "two")];
  const successor = await lab.serve();
  await Promise.all([...during, call("where", "after")].map((build) => build.ok()));
  await successor.says(/-after\.drv/);
  await scheduler.ok();
  lab.release();
  await early.ok();
  await call("where", "last").ok();
  expect(lab.starts("early")).toEqual(["a"]);
});

test("a client waits for the successor of a scheduler that was killed", async ({ lab }) => {
  const { scheduler, call, waits } = await farm(lab);
  await scheduler.destroy();
  const build = call("where", "x");
  await waits(build, 1);
  await lab.serve();
  expect((await build.ok()).lines).toHaveLength(1);
});

test("a second signal also ends the builds of clients that came after the first", async ({
  lab,
}) => {
  const { scheduler, call, early } = await stoppingFarm(lab);
  const late = call("held", "late");
  await lab.started("late");
  scheduler.child.kill("SIGTERM");
  await scheduler.ok();
  for (const build of [early, late]) expect((await build.done).code).not.toBe(0);
});

test("without any sign of a scheduler, the gateway fails and does not wait", async ({ lab }) => {
  const { code, stderr } = await lab.drover(["gateway", "--client", "ci", "--stdio"]).done;
  expect(code).toBe(1);
  expect(stderr).toMatch(/^drover gateway: no scheduler is listening at .* "drover serve"\n$/);
});

test("--untrusted names its own service, wherever it stands among Nix's flags", async ({ lab }) => {
  const hellos = [];
  const path = gatewaySocketPath(lab.places.DROVER_SOCKET);
  const server = await listen(systemClock, path, 0o600, (relay) => {
    hellos.push(`${relay.hello.service}: ${relay.hello.name}`);
    relay.refuse("this is only a test");
  });
  lab.defer(() => once(server.close(), "close"));
  for (const args of [
    "--client ci --untrusted",
    "--untrusted --client ci",
    "--client ci --untrusted --serve --write",
    "--untrusted --client ci --serve --write",
    "--client ci",
  ]) {
    const env = { SSH_ORIGINAL_COMMAND: "nix-daemon --stdio" };
    await lab.drover(["gateway", ...args.split(" ")], env).done;
  }
  expect(hellos).toEqual([
    "gateway-untrusted: worker ci",
    "gateway-untrusted: worker ci",
    "gateway-untrusted: serve ci",
    "gateway-untrusted: serve ci",
    "gateway: worker ci",
  ]);
});
