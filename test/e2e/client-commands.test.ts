import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { debianTest, test } from "../farm/fixture.ts";
import { freePort, until } from "../farm/process.ts";
import { heldAfter, remoteStore, signingKey } from "../farm/remote-store.ts";
import { replace } from "../farm/restarts.ts";

const jsonOf = async (run) => JSON.parse((await run.ok()).stdout);
const namesOf = (list) => list.map(({ name }) => name).sort();

async function refusal(run) {
  expect((await run.done).code).not.toBe(0);
  return run.stderr;
}

test("a client sees, follows and cancels its own builds, and leaves a shared one to the other", async ({
  lab,
}) => {
  const { build, ssh, graphs } = await remoteStore(lab, { jobs: 3 });
  const shared = `(talking "shared")`;
  const ofCi = build(heldAfter("release", shared, heldAfter("secret")), { salt: "s" });
  await Promise.all([lab.started("shared"), lab.started("secret")]);
  const ofAnn = build(heldAfter("patch", shared), { salt: "s", client: "ann", args: ["-L"] });
  await ofAnn.says(/shared line/);

  const status = await ssh("ann", "drover status --json").ok();
  expect(JSON.parse(status.stdout)).toMatchObject({
    builds: [{ name: "shared", client: "ann" }],
    graphs: [{ name: "patch" }],
    machines: [{ load: 2 }],
  });
  expect(status.stdout).not.toMatch(/secret|release|"ci"/);
  const [log, cancel] = await Promise.all(
    ["log secret", "cancel secret"].map((line) => refusal(ssh("ann", line))),
  );
  expect([log, cancel]).toEqual([
    expect.stringContaining("none of your builds"),
    expect.stringContaining("neither running nor queued for you"),
  ]);

  const following = ssh("ann", "log shared --follow");
  await until("the log", () => following.stdout.includes("shared line 1\n"));
  await ssh("ann", "cancel shared --reason '$(reboot) \x1b[2Jlater'").ok();
  expect(await refusal(ofAnn)).toContain("was cancelled by ann: $(reboot) later");
  expect(await graphs()).toMatchObject([{ name: "release", steps: { running: 2 } }]);
  lab.release();
  await Promise.all([ofCi.ok(), following.ok()]);
  expect(lab.starts("shared")).toHaveLength(1);

  const [history, usage, all] = await Promise.all([
    jsonOf(ssh("ann", "builds --json")),
    jsonOf(ssh("ci", "usage --json")),
    lab.json("builds"),
  ]);
  expect(history).toMatchObject({
    builds: [{ name: "shared", client: "ann" }],
    graphs: [{ name: "patch", result: "cancelled", failures: [{ name: "shared" }] }],
  });
  expect(usage.clients).toMatchObject([{ client: "ci", builds: 3, failed: 0 }]);
  expect(usage.clients[0].slotSeconds).toBeGreaterThan(0);
  expect(namesOf(all.graphs)).toEqual(["patch", "release"]);
});

test("the commands of deployment tools are answered, and no other is", async ({ lab }) => {
  const farm = await remoteStore(lab, { gateway: 'address = "farm"' });
  const { laptop, ssh, storeOf } = farm;
  const body = `[ (job "system" "echo hello; echo 1 > $out") (job "broken" "echo why; exit 3") ]`;
  const [drv, broken] = (await laptop.run("nix-instantiate", ["-E", lab.expression(body)]).ok())
    .lines;
  await laptop.run("nix", ["copy", "--derivation", "--to", storeOf("guest"), drv, broken]).ok();
  const [out] = (await laptop.run("nix-store", ["-q", "--outputs", drv]).ok()).lines;
  const printed = async (line) => (await ssh("guest", line).ok()).stdout;

  // nixos-rebuild with a flake.
  const nix = "nix --extra-experimental-features 'nix-command flakes'";
  const built = await ssh(
    "guest",
    `env -i PATH=\${PATH-} ${nix} build '${drv}^*' --print-out-paths --no-link -L`,
  ).ok();
  expect([built.stdout, built.stderr]).toEqual([
    `${out}\n`,
    expect.stringMatching(/^system> hello$/m),
  ]);
  // nixos-rebuild without one.
  const directory = (await printed("mktemp -d -t nixos-rebuild.XXXXX")).trim();
  const root = (await printed(`nix-store --realise ${drv} --add-root ${directory}/1f`)).trim();
  const marker = join(lab.dir, "tmp/marker");
  const [link, removed, ofColmena, config, ...refusals] = await Promise.all([
    printed(`readlink -f ${root}`),
    printed(`rm -rf ${directory}`),
    printed(`sudo -H -- nix-store --no-gc-warning --realise ${drv}`),
    printed(`${nix} config show --json`),
    ...[`bash -c 'touch ${marker}'`, "status --config /etc/passwd", "pin x /etc", "drain a"].map(
      (line) => refusal(ssh("guest", line)),
    ),
  ]);
  expect([link, removed, ofColmena]).toEqual([`${out}\n`, "", `${out}\n`]);
  expect(JSON.parse(config)).toMatchObject({ "max-jobs": { value: 1 } });
  expect([...refusals, existsSync(marker)]).toEqual([
    expect.stringMatching(/is refused.*nix-store --realise DRV/s),
    expect.stringMatching(/unknown option|cannot choose/),
    expect.stringContaining("is not in /nix/store/"),
    expect.stringContaining("is refused"),
    false,
  ]);

  const failed = await ssh("guest", `nix-store -r ${broken}`).done;
  expect([failed.code, failed.stderr.includes("nix log")]).toEqual([100, false]);
  const [, suggested] = /For full logs, run: ssh farm (.*)/.exec(failed.stderr);
  expect(await printed(suggested)).toBe("why\n");
  await laptop.run("nix", ["copy", "--no-check-sigs", "--from", storeOf("guest"), out]).ok();
});

debianTest(
  "a connection chooses to keep going, and can only shorten time limits",
  async ({ lab }) => {
    const { build, built } = await remoteStore(lab, { gateway: 'buildTimeout = "2s"', jobs: 2 });
    const query = (flags) => `&remote-program=${encodeURIComponent(`nix-daemon ${flags}`)}`;
    const checks = `[ (job "a" "exit 1") (job "b" "sleep 0.5; exit 2") (job "c" "touch $out") ]`;
    expect(await refusal(build(checks, { query: query("--keep-going") }))).toMatch(
      /exit code 1.*exit code 2/s,
    );
    expect(await built()).toEqual(["c"]);
    const limited = ["--timeout 1", "--option timeout 600"].map((flags) =>
      refusal(build(`held "x"`, { query: query(flags) })),
    );
    expect(await Promise.all(limited)).toEqual([
      expect.stringMatching(/timed out after 1 /),
      expect.stringMatching(/timed out after 2 /),
    ]);
  },
);

debianTest(
  "after Ctrl-C, a step that has just begun makes way for the next build",
  async ({ lab }) => {
    const { build, graphs, scheduler } = await remoteStore(lab);
    const interrupted = build(heldAfter("top", heldAfter("old")), { salt: "s" });
    await lab.started("old");
    await replace(lab, scheduler, "SIGUSR2").then(({ url }) => Object.assign(scheduler, { url }));
    await interrupted.says(/taken this request over/);
    await until("the step", async () => (await graphs())[0]?.steps.running === 1);
    await interrupted.destroy();
    await until("the graph to lose its client", async () => (await graphs())[0].followers === 0);
    await build(`where "next"`).ok();
    await lab.started("old", 2);
    const back = build(heldAfter("top", heldAfter("old")), { salt: "s" });
    lab.release();
    await back.ok();
    expect([lab.starts("old").length, lab.starts("top").length]).toEqual([2, 1]);
  },
);

debianTest(
  "a trusted client pins and publishes, and learns that its uploads fail",
  async ({ lab }) => {
    const key = await signingKey(lab, "cache");
    const cache = (name, url, client) =>
      `[caches.${name}]\nurl = "${url}"\nsecretKeyFile = "${key.file}"\n` +
      `clients = ["${client}"]\nsubstitute = false\n`;
    const away = `http://127.0.0.1:${await freePort()}`;
    const config = cache("team", `file://${lab.dir}/cache`, "ci") + cache("away", away, "ann");
    const { build, ssh, laptop, storeOf } = await remoteStore(lab, { config });
    const [path] = (await laptop.run("nix-store", ["--add", lab.write("notes", "text")]).ok())
      .lines;
    await laptop.run("nix", ["copy", "--to", storeOf("ci"), path]).ok();

    await build(`where "lost"`, { client: "ann" }).ok();
    expect(await refusal(ssh("ann", "uploads --wait --timeout 1s"))).toMatch(/cache "away"/);
    expect((await build(`where "too"`, { client: "ann" }).ok()).stderr).toMatch(
      /warning: drover: .* wait for the cache "away"/,
    );
    await ssh("ci", `uploads add ${path} --wait`).ok();
    const narinfo = readFileSync(`${lab.dir}/cache/${path.slice(11, 43)}.narinfo`, "utf8");
    expect(narinfo).toContain("Sig: cache:");

    await ssh("ci", `pin release ${path}`).ok();
    const refused = await Promise.all(
      [
        ssh("guest", `pin x ${path}`),
        ssh("guest", `uploads add ${path}`),
        ssh("ann", "unpin release"),
      ].map(refusal),
    );
    expect(refused.join()).toMatch(/not privileged.*not privileged.*somebody else's/s);
    expect((await jsonOf(ssh("ci", "pin --json"))).pins).toMatchObject([{ name: "release" }]);
    await lab.drover(["unpin", "release"]).ok();
    await ssh("ci", "uploads --wait").ok();
    const pins = `${lab.dir}/cache/drover-v1/pins`;
    const latest = readdirSync(pins).sort().at(-1);
    expect(readFileSync(join(pins, latest), "utf8")).not.toContain(path);
    expect(await refusal(ssh("guest", "uploads --wait"))).toContain("no cache takes your builds");
    expect((await lab.json("pin")).pins).toEqual([]);
  },
);

debianTest("Ctrl-C is noticed on a shared SSH connection", async ({ lab }) => {
  const { laptop, storeOf, graphs } = await remoteStore(lab);
  const [drv] = (await laptop.run("nix-instantiate", ["-E", lab.expression(`held "x"`)]).ok())
    .lines;
  await laptop.run("nix", ["copy", "--derivation", "--to", storeOf("ci"), drv]).ok();
  const shared = ["-S", `${lab.dir}/master`, "-i", `${lab.dir}/ci.key`, "gateway"];
  laptop.run("ssh", ["-MN", ...shared]);
  await until("the master", () => existsSync(`${lab.dir}/master`));
  const command = laptop.run("ssh", [...shared, `nix build '${drv}^*'`], {}, { stdio: "pipe" });
  await lab.started("x");
  // An input that ends at once is taken for one that was empty.
  await sleep(600);
  await command.destroy();
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([{ followers: 0 }]);
});
