import { mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { GatewayDrain } from "../../src/daemon/gateway-drain.ts";
import { awaitGateway } from "../../src/relay/await-gateway.ts";
import { SteppedClock } from "../stepped-clock.ts";

/** A plain file stands for the socket. */
function setUp() {
  const directory = mkdtempSync(join(tmpdir(), "drover-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const path = join(directory, "socket");
  writeFileSync(path, "");
  const clock = new SteppedClock(Math.round(statSync(path).ctimeMs));
  const router = { close: vi.fn(() => rmSync(path, { force: true })) };
  const stop = (hasEarlierWork = () => false) =>
    new GatewayDrain(clock, router, path, hasEarlierWork);
  const call = (dial = async () => undefined) => {
    const client = { state: "waiting", onLongWait: vi.fn() };
    awaitGateway(clock, path, { dial, onLongWait: client.onLongWait }).then(
      (connection) => Object.assign(client, { state: connection ?? "gave up" }),
      ({ code }) => Object.assign(client, { state: code }),
    );
    return client;
  };
  const stateAfter = async (client, seconds) => {
    await clock.step(seconds * 1000);
    return client.state;
  };
  return { router, stop, call, stateAfter };
}

test("a stopping scheduler keeps the socket until its earlier work is done", () => {
  const { router, stop } = setUp();
  let busy = true;
  const handover = stop(() => busy);
  handover.check();
  expect(router.close).not.toHaveBeenCalled();
  busy = false;
  handover.check();
  expect(router.close).toHaveBeenCalledOnce();
});

test("a client waits 30 s at the socket of a killed scheduler, and says so once", async () => {
  const { call, stateAfter } = setUp();
  const client = call();
  expect(await stateAfter(client, 29)).toBe("waiting");
  expect(await stateAfter(client, 2)).toBe("gave up");
  expect(client.onLongWait).toHaveBeenCalledOnce();
});

test("a client waits while the scheduler stops and 30 s more, and a later one does not", async () => {
  const { stop, call, stateAfter } = setUp();
  const handover = stop();
  handover.check();
  const client = call();
  expect(await stateAfter(client, 100)).toBe("waiting");
  handover.release();
  expect(await stateAfter(client, 29)).toBe("waiting");
  expect(await stateAfter(client, 2)).toBe("gave up");
  expect(await stateAfter(call(), 0)).toBe("gave up");
});

test("a client waits 10 minutes at most for a scheduler that does not exit", async () => {
  const { stop, call, stateAfter } = setUp();
  stop().check();
  const client = call();
  expect(await stateAfter(client, 599)).toBe("waiting");
  expect(await stateAfter(client, 2)).toBe("gave up");
});

test("a socket that the client may not open is tried again only while it is new", async () => {
  const { call, stateAfter } = setUp();
  const deny = () => Promise.reject(Object.assign(new Error("denied"), { code: "EACCES" }));
  const sharedLate = vi.fn(async () => "connected").mockImplementationOnce(deny);
  expect(await stateAfter(call(sharedLate), 4)).toBe("connected");
  expect(await stateAfter(call(deny), 0)).toBe("EACCES");
});
