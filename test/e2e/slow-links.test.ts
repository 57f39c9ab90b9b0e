import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { describe, expect } from "vitest";
import { debianTest, PAIRWISE, test } from "../farm/fixture.ts";
import { startGateway } from "../farm/gateway.ts";
import { which } from "../farm/lab.ts";
import { SYSTEM, USER } from "../farm/ssh-builder.ts";

const ON = "compressCopies = true";
const BITS_PER_SECOND = 40e6;
/** It compresses to about a third, so only a delta can be very small. */
const TEXT = randomBytes(1.2e6).toString("hex").replace(/../g, "$& ");

/**
 * Returns a function that builds a copy of a new source, which differs from the last in one line.
 * That says which share of the source's size has crossed the link in each direction.
 */
function editor(lab, link, line) {
  let edits = 0;
  return async () => {
    const text = `${TEXT.slice(0, 1e6)}\nedit ${++edits}\n${TEXT.slice(1e6)}`;
    const source = `builtins.path { path = ${lab.write("text", text)}; name = "source"; }`;
    const { sent, received } = link;
    const build = await lab.build(`job "app-1.${edits}" "cp \${${source}} $out"`, line).ok();
    expect(lab.client.read(build.lines[0]) === text.trim()).toBe(true);
    expect(build.stderr).not.toMatch(/could not build/);
    const [up, down] = [link.sent - sent, link.received - received].map((n) => n / text.length);
    return { up, down, said: build.stderr };
  };
}

/** A builder that has busybox already, behind a slow link. */
async function farBuilder(lab, { scheme, ...options } = {}) {
  const [builder, scheduler] = await Promise.all([lab.builder("a", options), lab.serve(ON)]);
  await lab.build(`where "warm"`, builder.line()).ok();
  const connect = async () => {
    const link = await lab.link(builder, 0, BITS_PER_SECOND);
    const line = builder.line({ scheme, port: link.port });
    const copies = async () => (await lab.json("check", "--builders", line)).machines[0].copies;
    return { edit: editor(lab, link, line), copies };
  };
  return { builder, scheduler, connect };
}

describe.each([0, 1, 3].map((index) => PAIRWISE[index]))(
  "$label, $scheme, $transport",
  ({ test, scheme, sshConfig }) => {
    test("a path goes compressed, and its twin as a delta, in both directions", async ({ lab }) => {
      lab.sshConfig(sshConfig);
      const { connect, scheduler } = await farBuilder(lab, { scheme });
      const { edit } = await connect();
      const first = await edit();
      expect(Math.max(first.up, first.down)).toBeLessThan(0.65);
      const second = await edit();
      expect(Math.max(second.up, second.down)).toBeLessThan(0.02);
      expect(second.said).toMatch(/a delta against '\S*-source' saved.*against '\S*-app-1.1'/s);
      const metrics = await (await fetch(`${scheduler.url}/metrics`)).text();
      expect(Number(/^drover_saved_bytes_total (\d+)/m.exec(metrics)[1])).toBeGreaterThan(
        3 * TEXT.length,
      );
      expect(readdirSync(lab.tmp).filter((name) => name.startsWith("tmp."))).toEqual([]);
    });
  },
);

debianTest("a builder with only BusyBox uses gzip", async ({ lab }) => {
  const bin = `${lab.dir}/only`;
  mkdirSync(bin);
  for (const applet of "gzip head tail cat tee mkdir mkfifo rm sleep".split(" "))
    symlinkSync(which("busybox"), `${bin}/${applet}`);
  symlinkSync(which("nix-store"), `${bin}/nix-store`);
  const { edit, copies } = await (await farBuilder(lab, { env: { PATH: bin } })).connect();
  const { up, down } = await edit();
  expect([Math.max(up, down) < 0.7, await copies()]).toEqual([true, "gzip"]);
});

debianTest("a zstd that fails or a damaged base costs only bytes", async ({ lab }) => {
  const bin = `${lab.dir}/odd`;
  mkdirSync(bin);
  const env = { PATH: `${bin}:/usr/bin:/bin` };
  const { builder, connect } = await farBuilder(lab, { env });
  const { edit } = await connect();
  await edit();
  const bases = builder.list(/-(source|app-1.1)$/).map((name) => builder.real(name));
  const damage = "for f; do chmod u+w $f; printf damage | dd of=$f bs=1 seek=5 conv=notrunc; done";
  await lab.spawn("sh", ["-c", damage, "-", ...bases], env).ok();
  expect((await edit()).up).toBeGreaterThan(1);

  await lab
    .spawn("sh", ["-c", `rm ${builder.real("*-source")} ${lab.client.real("*-app-1.?")}`], env)
    .ok();
  symlinkSync(
    lab.script("broken", `${which("zstd")} "$@" | head -c 500000; exit 1`),
    `${bin}/zstd`,
  );
  const afterFailure = await edit();
  expect(Math.min(afterFailure.up, afterFailure.down)).toBeGreaterThan(0.7);
  await lab.client.run("nix-store", ["--verify"]).ok();
});

debianTest(
  "without a shell SSH compresses, unless the user has said otherwise",
  async ({ lab }) => {
    const { builder, connect } = await farBuilder(lab);
    await builder.forceCommand("ssh");
    const { edit, copies } = await connect();
    const [first, second] = [await edit(), await edit()];
    expect([first.up > 1, Math.max(second.up, second.down) < 0.7]).toEqual([true, true]);
    expect(await copies()).toBe("SSH compression");
    lab.sshConfig("Compression no");
    expect([(await edit()).up > 1, await copies()]).toEqual([true, "whole"]);
  },
);

test("a hook and a gateway exchange deltas, also for an untrusted client", async ({ lab }) => {
  const places = { DROVER_SOCKET: `${lab.dir}/farm.sock`, DROVER_STATE_DIR: `${lab.dir}/farm` };
  const own = lab.places;
  lab.places = { ...own, ...places };
  const [builder, { sshd }] = await Promise.all([lab.builder("a"), startGateway(lab, "guest")]);
  await lab.serve(`builders = "${builder.line()}"`, {}, lab.host("host"));
  lab.places = own;
  await lab.serve(ON);
  const link = await lab.link(sshd, 0, BITS_PER_SECOND);
  const uri = `ssh-ng://${USER}@127.0.0.1:${link.port}`;
  const edit = editor(lab, link, `${uri} ${SYSTEM} ${lab.dir}/guest.key 1 1 - - ${sshd.hostKey}`);
  await edit();
  const { up, down, said } = await edit();
  expect(Math.max(up, down)).toBeLessThan(0.02);
  expect(said.match(/a delta against/g)).toHaveLength(2);
});
