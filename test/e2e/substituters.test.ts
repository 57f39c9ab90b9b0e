import { once } from "node:events";
import * as fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { PublicKey } from "../../src/nix/index.ts";
import { test } from "../farm/fixture.ts";
import { startHttpCache } from "../farm/http-cache.ts";
import { until } from "../farm/process.ts";
import { floating, heldAfter, remoteStore, signingKey } from "../farm/remote-store.ts";

async function farmWithCache(lab, others = "") {
  const key = await signingKey(lab, "team");
  const cache = join(lab.dir, "cache");
  const fill = (body) =>
    lab
      .host("author", { conf: `secret-key-files = ${key.file}` })
      .run("nix", [
        "copy",
        "--to",
        `file://${cache}`,
        "--impure",
        "--expr",
        lab.expression(body, "s"),
      ])
      .ok();
  const NIX_CONFIG = `substituters = ${others} file://${cache}\ntrusted-public-keys = ${key.publicKey}`;
  return { cache, fill, ...(await remoteStore(lab, { env: { NIX_CONFIG } })) };
}

const problems = async (lab) =>
  (await lab.json("status")).problems.map(({ message }) => message).join();

test("a substituter that never answers is named and left out, and the other is still used", async ({
  lab,
}) => {
  const silent = createServer((socket) => lab.defer(() => socket.on("error", () => {}).destroy()));
  await once(silent.listen(0, "127.0.0.1"), "listening");
  lab.defer(() => silent.close());
  const url = `http://127.0.0.1:${silent.address().port}`;
  const { fill, build, built } = await farmWithCache(lab, url);
  await fill(`where "cached"`);
  const { stderr } = await build(`job "top" "cat \${where "cached"} > $out"`, { salt: "s" }).ok();
  for (const text of [stderr, await problems(lab)])
    expect(text).toContain(`the substituter ${url} is away`);
  expect(await built()).toEqual(["top"]);
});

test("a download that fails is built instead, and the client and the operator are told", async ({
  lab,
}) => {
  const { fill, build, built, cache } = await farmWithCache(lab);
  await fill(`where "cached"`);
  fs.rmSync(join(cache, "nar"), { recursive: true });
  expect((await build(`where "cached"`, { salt: "s" }).ok()).stderr).toMatch(/warning:.*-cached/);
  expect([await built(), await problems(lab)]).toEqual([
    ["cached"],
    expect.stringContaining("a substitution failed"),
  ]);
});

test("a step starts as soon as its own download has come, while another is under way", async ({
  lab,
}) => {
  const server = await startHttpCache(lab);
  const { fill, build, built, cache } = await farmWithCache(lab, `${server.url}?priority=-1`);
  const [quick, slow] = ["quick", "slow"].map((name) => `job "${name}" "echo ${name} > $out"`);
  await fill(`[ (${quick}) (${slow}) ]`);
  for (const name of fs.readdirSync(cache, { recursive: true }).filter((name) => name !== "nar"))
    if (fs.statSync(join(cache, name)).isFile())
      server.objects.set(name, fs.readFileSync(join(cache, name)));
  const narinfo = [...server.objects.values()].find((text) => /-slow\n/.test(text));
  const [, nar] = /^URL: (.*)/m.exec(narinfo);
  const held = [];
  server.intercept = ({ url }, response) => url === `/${nar}` && held.push(response);
  const run = build(heldAfter("top", heldAfter("first", `(${quick})`), `(${slow})`), { salt: "s" });
  await Promise.all([lab.started("first"), until("the slow download", () => held.length > 0)]);
  server.intercept = undefined;
  for (const response of held) response.end(server.objects.get(nar));
  lab.release();
  await run.ok();
  expect(await built()).toEqual(["first", "top"]);
});

test("realisations are uploaded, so that a reader fetches a floating output and none of its inputs", async ({
  lab,
}) => {
  const key = await signingKey(lab, "team");
  const cache = join(lab.dir, "cache");
  const { build } = await remoteStore(lab, {
    config: `[caches.team]\nurl = "file://${cache}"\nsecretKeyFile = "${key.file}"`,
  });
  const body = `${floating()} "top" "cat \${${floating()} "below" "echo x > $out"} > $out"`;
  const path = await build(body, { salt: "s" }).out();
  await lab.drover(["uploads", "--wait"]).ok();

  const reader = lab.host("reader", {
    conf: `substituters = file://${cache}\ntrusted-public-keys = ${key.publicKey}`,
  });
  const expression = lab.expression(body, "s");
  expect(
    (await reader.run("nix-build", ["--no-out-link", "-j0", "-E", expression]).ok()).lines,
  ).toEqual([path]);
  expect(reader.list(/-below$/)).toEqual([]);

  const [resolved] = fs
    .readdirSync(join(cache, "build-trace-v2"))
    .filter((name) => name.endsWith("-top.drv"));
  const { outPath, signatures } = JSON.parse(
    fs.readFileSync(join(cache, "build-trace-v2", resolved, "out.doi")),
  );
  const signed = `{"key":{"drvPath":"${resolved}","outputName":"out"},"value":{"outPath":"${outPath}"}}`;
  expect(`/nix/store/${outPath}`).toBe(path);
  expect(
    new PublicKey(key.publicKey).hasSigned(
      Buffer.from(signed),
      Buffer.from(signatures[0].split(":")[1], "base64"),
    ),
  ).toBe(true);
});
