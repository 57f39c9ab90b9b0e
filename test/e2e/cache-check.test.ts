import { mkdirSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { startHttpCache } from "../farm/http-cache.ts";

test("drover check reads each cache's key and tries a write", async ({ lab }) => {
  const [key, publicKey] = [`${lab.dir}/cache.sec`, `${lab.dir}/cache.pub`];
  await lab.client.run("nix-store", ["--generate-binary-cache-key", "k-1", key, publicKey]).ok();
  const server = await startHttpCache(lab, { token: "hunter2" });
  const info = Buffer.from("StoreDir: /nix/store\nPriority: 7\n");
  server.objects.set("used/nix-cache-info", info);
  server.intercept = (request, response) => {
    // This server overwrites.
    delete request.headers["if-none-match"];
    return (
      request.url.startsWith("/blind/") && request.method !== "PUT" && response.writeHead(403).end()
    );
  };
  mkdirSync(`${lab.dir}/foreign`);
  lab.write("foreign/nix-cache-info", "StoreDir: /gnu/store\n");
  const table = (name, url, { secret = key, token = "" } = {}) =>
    `[caches.${name}]\nurl = "${url}"\nsecretKeyFile = "${secret}"\n` +
    (token && `tokenFile = "${lab.write(`${name}.token`, token)}"\n`);
  lab.configure(
    table("new", `file://${lab.dir}/new`) +
      table("used", `${server.url}/used`, { token: "hunter2" }) +
      table("denied", `${server.url}/used`, { token: "hunter3" }) +
      table("blind", `${server.url}/blind`, { token: "hunter2" }) +
      table("foreign", `file://${lab.dir}/foreign`, { secret: publicKey }),
  );

  const { code, stdout, stderr } = await lab.drover(["check", "--json"]).done;
  const { caches, problems } = JSON.parse(stdout);
  expect(code).toBe(1);
  expect(caches.filter(({ ok }) => ok).map(({ name }) => name)).toEqual(["new", "used"]);
  expect(problems.map(({ message }) => message).filter((text) => /^caches/.test(text))).toEqual([
    expect.stringMatching(/^caches.denied: PUT .* 403 Forbidden/),
    expect.stringMatching(/^caches.blind: .* cannot be read/),
    expect.stringMatching(/^caches.foreign.secretKeyFile: .* that is a public key/),
    expect.stringMatching(/^caches.foreign: .*"\/gnu\/store", not \/nix\/store/),
  ]);
  expect(readFileSync(`${lab.dir}/new/nix-cache-info`, "utf8")).toContain("StoreDir: /nix/store\n");
  expect(server.objects.get("used/nix-cache-info")).toEqual(info);
  expect(stdout + stderr).not.toContain("hunter");
});
