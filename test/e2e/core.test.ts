import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { describe, expect } from "vitest";
import { PAIRWISE } from "../farm/fixture.ts";

describe.each(PAIRWISE)("$label over $scheme and $transport", (hosts) => {
  const { scheme } = hosts;
  const test = hosts.sharingService();
  test.beforeEach(({ lab }) => lab.sshConfig(hosts.sshConfig));

  test("builds a graph on the builder over one login, and stores the log once", async ({ lab }) => {
    const builder = await lab.builder("a");
    const graph = `job "top" "echo hello from $(cat /whoami); cat \${where "left"} \${where "right"} > $out"`;
    const { lines, stderr } = await lab.build(graph, builder.line({ scheme })).ok();

    expect(lab.client.read(lines[0])).toBe("a\na");
    expect(stderr).toContain(`on '${builder.uri({ scheme })}'`);
    expect((await lab.client.run("nix", ["log", lines[0]]).ok()).stdout).toBe("hello from a\n");
    expect(builder.logins).toBe(1);
  });

  test("brings home every kind of output", async ({ lab }) => {
    const builder = await lab.builder("a");
    const hash = createHash("sha256").update("fixed\n").digest("hex");
    const raw = lab.write("raw", Buffer.from([0xff, 0xfe, 0x22, 0x5c, 0x0a, 0x80]));
    const floating = `jobWith { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }`;
    const kinds = `[
      (jobWith { outputs = [ "out" "lib" "dev" ]; } "multi" "echo l > $lib; echo $lib > $dev; echo $dev > $out")
      (jobWith { outputHashAlgo = "sha256"; outputHash = "${hash}"; } "fixed" "echo fixed > $out")
      (jobWith { __structuredAttrs = true; list = [ 1 2 ]; } "attrs" "cat .attrs.json > \${placeholder "out"}")
      (jobWith { bytes = builtins.readFile ${raw}; } "bytes" ''printf %s "$bytes" > $out'')
      (${floating} "float" "echo $out \${${floating} "inner" "echo in > $out"} > $out")
      (job "after-float" "cat \${${floating} "inner" "echo in > $out"} > $out")
    ]`;
    const line = builder.line({ scheme, jobs: 2, features: "ca-derivations" });
    const [multi, fixed, attrs, bytes, float, afterFloat] = (
      await lab.build(kinds, line, { salt: "x" }).ok()
    ).lines;

    const { client } = lab;
    expect(client.read(client.read(client.read(multi)))).toBe("l");
    expect(JSON.stringify((await client.pathInfo(fixed)).ca)).toMatch(/fixed:sha256|"flat"/);
    expect(JSON.parse(client.read(attrs)).list).toEqual([1, 2]);
    expect(readFileSync(client.real(bytes))).toEqual(readFileSync(raw));
    expect(client.read(float)).toContain(float);
    expect(client.read(afterFloat)).toBe("in");
    expect((await lab.build(kinds, [], { salt: "x" }).ok()).stderr).not.toContain("building");
  });

  test("delivers a long log whole, even to a slow reader", async ({ lab }) => {
    const builder = await lab.builder("a");
    const build = lab.build(`job "chatty" "seq 30000; echo > $out"`, builder.line({ scheme }));
    let pauses = 0;
    build.child.stderr.on("data", () => {
      if (build.stderr.length < pauses * 30_000) return;
      pauses++;
      build.child.stderr.pause();
      setTimeout(() => build.child.stderr.resume(), 100);
    });
    await build.ok();

    const expected = Array.from({ length: 30_000 }, (_, i) => `${i + 1}\n`).join("");
    expect((await lab.client.run("nix", ["log", build.lines[0]]).ok()).stdout === expected).toBe(
      true,
    );
    expect(build.stderr.includes(expected)).toBe(true);
  });

  test("shows a failed build's log tail and machine, and does not retry it", async ({ lab }) => {
    const builders = await lab.builders("a", "b");
    const lines = builders.map((builder) => builder.line({ scheme }));
    const failing = `job "bad" "cat /whoami >> /gate/bad.started; echo last words; exit 3"`;
    const { code, stderr } = await lab.build(failing, lines, { args: ["-Q"] }).done;

    expect(code).not.toBe(0);
    expect(stderr).toContain("> last words");
    expect(stderr).toContain(`on '${builders[0].uri({ scheme })}' failed`);
    expect(stderr).toContain("exit code 3");
    expect(lab.starts("bad")).toEqual(["a"]);
  });

  test("moves a build off a builder that dies", async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    const build = lab.build(`held "x"`, [a.line({ scheme }), b.line({ scheme })]);
    await lab.started("x");
    await a.die();
    lab.release();
    await build.ok();

    expect(lab.client.read(build.lines[0])).toBe("b");
    expect(build.stderr).toContain(`'${a.uri({ scheme })}' could not build`);
  });
});
