import { execFileSync } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import * as fs from "node:fs";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { COSIGN, leftOut } from "../farm/forge.ts";
import { DROVER } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { remoteStore, signingKey } from "../farm/remote-store.ts";

const hashOf = (path) => basename(path).slice(0, 32);
const statementIn = (text) => JSON.parse(Buffer.from(JSON.parse(text).payload, "base64"));

/** A cache in memory, whose `objects` are in the order in which they were put. */
async function httpCache(lab) {
  const objects = new Map();
  const server = createServer(async (request, response) => {
    const key = request.url.slice(1);
    if (request.method === "PUT") objects.set(key, await buffer(request));
    response.statusCode = objects.has(key) ? 200 : 404;
    response.end(request.method === "GET" ? objects.get(key) : undefined);
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  lab.defer(() => server.close().closeAllConnections());
  return { objects, url: `http://127.0.0.1:${server.address().port}` };
}

test("provenance reaches a cache before the narinfo, and a reader verifies what it substitutes", async ({
  lab,
}) => {
  const [key, stranger, { objects, url }] = await Promise.all([
    signingKey(lab, "farm"),
    signingKey(lab, "stranger"),
    httpCache(lab),
  ]);
  const secret = `secretKeyFile = "${key.file}"`;
  const config = `[provenance]\n${secret}\nbuilderId = "https://farm.example.org"
[caches.team]\n${secret}\nurl = "${url}"`;
  const farm = await remoteStore(lab, { config });
  const graph = `job "app" "echo \${job "lib" "echo lib > $out"} \${builtins.toFile "note" "hi"} > $out"`;
  const app = await farm.build(graph, { client: "guest" }).out();
  const lib = farm.view.read(app).split(" ")[0];
  const [hooked] = (await lab.build(`where "hooked"`, farm.hosts[0].line()).ok()).lines;
  const asBuilder = { from: farm.laptop, hook: null };
  const [single] = (await lab.build(`where "single"`, farm.ci(), asBuilder).ok()).lines;

  const built = [app, lib, hooked, single];
  await until("the uploads", () => built.every((path) => objects.has(`${hashOf(path)}.narinfo`)));
  const keys = [...objects.keys()];
  const keyOf = (path) => keys.find((name) => name.startsWith(`provenance/${hashOf(path)}/`));
  expect(keys.filter((name) => name.startsWith("provenance/"))).toHaveLength(built.length);
  for (const path of built)
    expect(keys.slice(0, keys.indexOf(`${hashOf(path)}.narinfo`))).toContain(keyOf(path));
  const clientOf = (path) =>
    statementIn(objects.get(keyOf(path))).predicate.buildDefinition.internalParameters.client;
  expect([app, hooked, single].map(clientOf)).toMatchObject([
    { name: "guest", origin: "graph" },
    { origin: "hook" },
    { name: "ci", origin: "trusted-request" },
  ]);

  fs.writeFileSync(key.file, key.publicKey);
  farm.scheduler.child.kill("SIGHUP");
  await farm.scheduler.says(/keeping the old configuration.*that is a public key/);

  const conf = `substituters = ${url}\ntrusted-public-keys = ${key.publicKey}`;
  const reader = lab.host("reader", { conf });
  await reader.run("nix-store", ["--realise", app]).ok();
  const verify = async (path, publicKey, ...more) => {
    const args = ["verify", path, "--key", publicKey, "--from", url, "--json", ...more];
    const { code, stdout, stderr } = await reader.run(DROVER, args).done;
    expect(stderr).toBe("");
    const { verdict, paths } = JSON.parse(stdout);
    const verdicts = paths.map((each) => [basename(each.path).slice(33), each.verdict]);
    return { code, verdict, paths: Object.fromEntries(verdicts) };
  };
  expect(await verify(app, key.publicKey, "--recursive")).toEqual({
    code: 0,
    verdict: "verified",
    paths: { app: "verified", lib: "verified", note: "source" },
  });
  expect(await verify(app, stranger.publicKey)).toMatchObject({
    code: 1,
    verdict: "bad-signature",
  });

  objects.delete(keyOf(app));
  fs.chmodSync(reader.real(lib), 0o644);
  fs.appendFileSync(reader.real(lib), "more");
  expect(await verify(app, key.publicKey, "--recursive")).toEqual({
    code: 1,
    verdict: "mismatch",
    paths: { app: "missing", lib: "mismatch", note: "source" },
  });
});

test.skipIf(leftOut("Provenance in cosign", COSIGN))(
  "without a cache or a running scheduler, drover provenance prints an envelope that cosign accepts",
  async ({ lab }) => {
    const [key, builder] = await Promise.all([signingKey(lab, "farm"), lab.builder("a")]);
    const scheduler = await lab.serve(`[provenance]\nsecretKeyFile = "${key.file}"`);
    const two = `(jobWith { outputs = [ "dev" "out" ]; } "two" "echo a > $out; echo b > $dev").out`;
    const [out] = (await lab.build(two, builder.line()).ok()).lines;
    scheduler.child.kill("SIGTERM");
    await scheduler.ok();
    const { stdout: envelope } = await lab.drover(["provenance", out]).ok();
    expect(statementIn(envelope).subject).toHaveLength(2);

    const pem = `-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEA${key.publicKey.split(":")[1]}\n-----END PUBLIC KEY-----\n`;
    const args = [
      ...["verify-blob-attestation", "--insecure-ignore-tlog", "--type", "slsaprovenance1"],
      ...["--key", lab.write("farm.pem", pem), "--signature", lab.write("envelope.json", envelope)],
    ];
    // With these two, cosign fetches no trust roots.
    const { publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const offline = {
      SIGSTORE_REKOR_PUBLIC_KEY: lab.write(
        "rekor.pem",
        publicKey.export({ type: "spki", format: "pem" }),
      ),
      TUF_MIRROR: `file://${join(lab.dir, "no-mirror")}`,
    };
    const cosign = (nar) => lab.client.run(COSIGN, [...args, lab.write("out.nar", nar)], offline);
    const nar = execFileSync("nix-store", ["--dump", lab.client.real(out)], {
      env: lab.client.env,
    });
    expect((await cosign(nar).ok()).stderr).toContain("Verified OK");
    expect((await cosign("other").done).code).toBe(1);

    fs.writeFileSync(key.file, key.publicKey);
    const refusal = `provenance.secretKeyFile: ${key.file}: that is a public key`;
    const [serve, check] = await Promise.all(
      ["serve", "check"].map((name) => lab.drover([name]).done),
    );
    expect([serve.code, check.code]).toEqual([1, 1]);
    expect(serve.stderr).toContain(refusal);
    expect(check.stdout).toContain(refusal);
  },
);
