import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { DROVER, HOOK, Lab } from "../farm/lab.ts";
import { FIXTURES_48C913F, LAB_PLACEHOLDER } from "../released/build-data.ts";
import { observeInterface } from "../released/observe-interface.ts";
import { FIXTURES } from "../released/stored-data.ts";

// What commits ecbcd5a and 48c913f released may be added to, but nothing of it may be removed or
// renamed.

const RELEASES = Object.entries({ ecbcd5a: FIXTURES, "48c913f": FIXTURES_48C913F }).map(
  ([commit, directory]) => ({
    commit,
    released: JSON.parse(readFileSync(join(directory, "interface.json"), "utf8")),
    everyKey: readFileSync(join(directory, "every-key.toml"), "utf8"),
  }),
);

let lab: Lab;
let observed: Record<string, string[]>;

beforeAll(async () => {
  lab = new Lab();
  observed = await observeInterface(lab);
}, 180_000);

afterAll(() => lab.close());

for (const { commit, released } of RELEASES) {
  test.for(Object.keys(released))(`nothing is missing from the %s of ${commit}`, (section) => {
    expect(released[section].filter((line) => !observed[section].includes(line))).toEqual([]);
  });
}

test("a hook of ecbcd5a can start a scheduler with the hidden flag --on-demand", async () => {
  // An unknown flag would give exit code 2 before the file is looked for.
  const serve = lab.drover(["serve", "--on-demand", "--config", "absent.toml"]);
  expect(await serve.done).toMatchObject({ code: 1, stderr: expect.stringContaining("absent") });
});

describe("configuration", () => {
  const load = (toml) =>
    lab.drover([
      "machines",
      "--config",
      lab.write("keys.toml", toml.replaceAll(LAB_PLACEHOLDER, lab.dir)),
    ]).done;

  beforeAll(() => {
    lab.write("environment", "NAME=value\n");
    lab.write("token", "0123456789abcdef0123456789abcdef\n");
  });

  test.for(RELEASES)("every key of $commit is accepted", async ({ everyKey }) => {
    const withUrl = everyKey.replace(/^statusCommand.*/m, 'statusUrl = "http://127.0.0.1:1/"');
    for (const toml of [everyKey, withUrl]) {
      const { code, stderr } = await load(toml);
      expect(code, stderr).toBe(0);
    }
  });

  test("an unknown key is refused, so a removed one would be too", async () => {
    const { code, stderr } = await load(`${RELEASES[0].everyKey}removed = 1`);
    expect([code, stderr]).toEqual([1, expect.stringContaining("hydra.removed")]);
  });
});

describe("environment variables", () => {
  test("DROVER_CONFIG, DROVER_SOCKET and DROVER_STATE_DIR place the scheduler's files", async () => {
    expect((await lab.json("status")).pools).toMatchObject([{ name: "burst" }]);
    expect(existsSync(lab.places.DROVER_SOCKET)).toBe(true);
    expect(existsSync(join(lab.places.DROVER_STATE_DIR, "drains.json"))).toBe(true);
  });

  test("the XDG variables place the files of a user who is not root", async () => {
    const home = join(lab.dir, "xdg");
    mkdirSync(join(home, "drover"), { recursive: true });
    const asUser = (args, env) =>
      lab.client.run("unshare", ["-U", "--map-user=1", DROVER, ...args], env).ok();

    lab.write("xdg/drover/config.toml", 'builders = "ssh://127.0.0.1:4"');
    await asUser(["drain", "ssh://127.0.0.1:4"], {
      XDG_CONFIG_HOME: home,
      XDG_STATE_HOME: home,
      DROVER_SOCKET: join(home, "absent.sock"),
    });
    expect(readFileSync(join(home, "drover/drains.json"), "utf8")).toContain("127.0.0.1:4");

    symlinkSync(lab.places.DROVER_SOCKET, join(home, "drover/drover.sock"));
    expect((await asUser(["status"], { XDG_RUNTIME_DIR: home })).stdout).toContain("burst");
  });

  test("DROVER_RELAY=node makes the hook run the program that DROVER_NODE names", async () => {
    const env = { DROVER_RELAY: "node", DROVER_NODE: lab.script("other-node", "echo chosen") };
    const hook = lab.client.run(HOOK, [], { ...lab.places, ...env });
    expect((await hook.ok()).lines).toEqual(["chosen"]);
  });
});

// After an upgrade, relays that are already running or installed talk to the new scheduler.
describe("the socket protocol", () => {
  /** A frame is one byte of kind, a 32-bit little-endian length, and that many bytes. */
  function frame(kind, payload) {
    const header = Buffer.alloc(5);
    header.writeUInt32LE(payload.length, header.writeUInt8(kind));
    return Buffer.concat([header, payload]);
  }

  /** Sends a hello and then all of `input`, and returns the frames that come back. */
  async function exchange({ protocol = "1", service, name = "", input = "", suffix = "" }) {
    const hello = [protocol, "0.1.0", service, "node", process.pid, name, ""].join("\0");
    const socket = connect(lab.places.DROVER_SOCKET + suffix);
    const chunks = [];
    socket.on("data", (chunk) => chunks.push(chunk));
    const inputs = input.length > 0 ? [Buffer.from(input), Buffer.alloc(0)] : [];
    socket.write(
      Buffer.concat([frame(0x48, Buffer.from(hello)), ...inputs.map((bytes) => frame(0, bytes))]),
    );
    await once(socket, "close");

    const frames = [];
    for (let rest = Buffer.concat(chunks); rest.length > 0; ) {
      const end = 5 + rest.readUInt32LE(1);
      frames.push({ kind: rest[0], payload: rest.subarray(5, end) });
      rest = rest.subarray(end);
    }
    return frames;
  }

  const [READY, REFUSED, EXIT, STDOUT] = [0x52, 0x4e, 0x58, 1];

  test("the native relay of ecbcd5a carries a build, its log and a failure", async () => {
    const relay = join(lab.dir, "released-relay");
    execFileSync("cc", ['-DVERSION="0.1.0"', "-o", relay, join(FIXTURES, "relay.c")]);
    // The relay runs its arguments if the scheduler does not answer as it expects.
    const hook = lab.script("released-hook", `exec ${relay} /bin/false`);
    const builder = await lab.builder("b");
    const build = (body) => lab.build(body, builder.line({ scheme: "ssh-ng" }), { hook });

    const good = await build(`job "relayed" "echo a line of log; cat /whoami > $out"`).ok();
    expect(lab.client.read(good.lines[0])).toBe("b");
    expect(good.stderr).toContain("a line of log");
    const bad = await build(`job "relayed" "exit 7"`).done;
    expect(bad.code).not.toBe(0);
    expect(bad.stderr).toContain("exit code 7");
  });

  test("a command sends JSON and gets JSON", async () => {
    const frames = await exchange({ service: "control", name: "status", input: "null" });
    expect(frames.map(({ kind }) => kind)).toEqual([READY, STDOUT, EXIT]);
    expect(JSON.parse(frames[1].payload).result.pools).toMatchObject([{ name: "burst" }]);
    expect([...frames[2].payload]).toEqual([0]);
  });

  test("the gateway's socket lies beside the scheduler's, and greets as nix-store --serve", async () => {
    // These are the client's magic number and protocol version 2.7, as 64-bit words.
    const input = Buffer.from("eb9d0c39000000000702000000000000", "hex");
    const frames = await exchange({
      suffix: ".gateway",
      service: "gateway",
      name: "serve ci",
      input,
    });
    expect(frames.slice(0, 2).map(({ kind }) => kind)).toEqual([READY, STDOUT]);
    expect(frames[1].payload.readUInt32LE()).toBe(0x5452eecb);
  });

  test.for([
    ["a second scheduler", { service: "succession" }, /already listening/],
    ["a relay of an unknown protocol", { protocol: "0", service: "hook" }, /version/],
  ])("%s is refused with a reason", async ([, hello, reason]) => {
    const frames = await exchange(hello);
    expect(frames.map(({ kind }) => kind)).toEqual([REFUSED]);
    expect(frames[0].payload.toString()).toMatch(reason);
  });
});
