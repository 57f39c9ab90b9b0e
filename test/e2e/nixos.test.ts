// What a host needs that has a read-only store, a bare PATH, and at first no network.
import { describe, expect } from "vitest";
import { CAN_SHAPE_NIXOS, test } from "../farm/fixture.ts";
import { startGateway } from "../farm/gateway.ts";
import { DROVER, HOOK } from "../farm/lab.ts";
import { readProc } from "../farm/process.ts";
import { floating } from "../farm/remote-store.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

/** Less ML-KEM, which Debian's OpenSSH is too old for. */
const NIXOS_KEY_EXCHANGES =
  "KexAlgorithms sntrup761x25519-sha512@openssh.com,curve25519-sha256,diffie-hellman-group-exchange-sha256";

/** Gives the client what nix/nixos.nix gives a host, and returns its nix-daemon. */
function applyModule(lab, line) {
  const settings = `build-hook = ${HOOK}\nbuilders = ${line}`;
  Object.assign(lab.client.env, { NIX_CONFIG: settings });
  return lab.client.daemon({}, { ...lab.places, NIX_CONFIG: settings });
}

const check = async (lab, ...flags) =>
  JSON.parse((await lab.drover(["check", "--json", ...flags]).done).stdout);

describe.runIf(CAN_SHAPE_NIXOS)("on a host that is shaped like NixOS", () => {
  test("an untrusted user's nix build runs on a builder, through a service that cannot write to the store", async ({
    lab,
  }) => {
    const builder = await lab.builder("a", { sshd: NIXOS_KEY_EXCHANGES });
    const daemon = applyModule(lab, builder.line({ features: "ca-derivations" }));
    const service = await lab.serve();
    const graph = `${floating()} "top" "cat \${where "x"} > $out"`;
    const flags = ["--no-link", "--print-out-paths", "--max-jobs", "0", "--impure", "--expr"];
    const build = await daemon.runAsUser("nix", ["build", ...flags, lab.expression(graph)]).ok();

    expect(lab.client.read(build.lines[0])).toBe("a");
    expect(service.stderr.match(/"result":"built"/g)).toHaveLength(2);
    expect(readProc(service.pid, "mounts")).toMatch(/ \/nix\/store \w+ ro,/);
    const info = await daemon.runAsUser("nix", ["store", "info", "--json"]).ok();
    expect(JSON.parse(info.stdout).trusted).toBeFalsy();
  });

  test("so do root's builds: on a builder, in this very store, and here when the builder is down", async ({
    lab,
  }) => {
    const [builder] = await Promise.all([lab.builder("a"), lab.serve()]);
    const place = async (line, maxJobs) =>
      lab.client.read(
        (await lab.build(`where "x"`, line, { asRoot: true, maxJobs }).ok()).lines[0],
      );
    expect(await place(builder.line())).toBe("a");
    expect(await place(`localhost ${SYSTEM}`)).toBe("client");
    await builder.die();
    expect(await place(builder.line(), 1)).toBe("client");
    expect(lab.selfStarted).toEqual([]);
  });

  test("check --build builds by each way in, and fails when the builder cannot build", async ({
    lab,
  }) => {
    const builder = await lab.builder("a");
    applyModule(lab, builder.line());
    const service = await lab.serve("maxAttempts = 1\nreconnectGrace = 0\ngateway.shares.ci = 100");
    const ways = ["hook", "daemon-hook", "gateway"];
    expect(await check(lab, "--build")).toMatchObject({
      ok: true,
      builds: ways.map((way) => ({ way, ok: true, machine: builder.uri() })),
    });
    expect(service.stderr.match(/"result":"built"/g)).toHaveLength(3);

    await builder.die();
    const { code, stdout } = await lab.drover(["check", "--build"]).done;
    expect([code, stdout.match(/The build through .* failed/g)?.length]).toEqual([1, 3]);
  });

  test("a scheduler that starts before the network substitutes all the same", async ({ lab }) => {
    const cache = `file://${lab.dir}/cache`;
    const cached = lab.expression(`where "x"`, "s");
    const maker = lab.host("maker");
    const { lines } = await maker.run("nix-build", ["--no-out-link", "-E", cached]).ok();
    await maker.run("nix", ["copy", "--to", cache, ...lines]).ok();
    const { storeOf } = await startGateway(lab, "ci");

    const env = { ...lab.places, NIX_CONFIG: `substituters = ${cache}\nrequire-sigs = false` };
    const offline = ["--net", "sh", "-c", 'busybox ip link set lo up && exec "$@"', "-"];
    const shown = await lab.client.run("unshare", [...offline, "nix", "show-config"], env).ok();
    expect(shown.stdout).toContain("\nsubstitute = false\n");
    await lab.client.run("unshare", [...offline, DROVER, "serve"], env).says(/"listening"/);
    const flags = ["--store", storeOf("ci"), "--eval-store", "auto", "--no-out-link", "-E", cached];
    // The farm has no machine, so only the cache can supply the path.
    expect((await lab.host("laptop").run("nix-build", flags).ok()).lines).toEqual(lines);
  });
});

test("a host that is only a gateway is not told to install the hook", async ({ lab }) => {
  const builders = `builders = "${(await lab.builder("a")).line()}"`;
  lab.configure(builders);
  expect((await check(lab)).hook.advice).toEqual([expect.stringContaining("drover setup")]);
  lab.configure(`${builders}\ngateway.shares.ci = 100`);
  expect(await check(lab)).toMatchObject({ ok: true, hook: { inUse: false, advice: [] } });
  expect(await check(lab, "--build")).toMatchObject({
    ok: false,
    problems: [{ message: expect.stringContaining('"drover serve" is not running') }],
  });
});
