import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect } from "vitest";
import { LogStore } from "../../src/state/index.ts";
import { NIXES, test } from "../farm/fixture.ts";

const NAME = `${"a".repeat(32)}-thing.drv`;

async function putLog(lab, drvPath, log) {
  const store = new LogStore(lab.places.DROVER_STATE_DIR, () => 1024 ** 3);
  const writer = store.create(drvPath, 0);
  writer.write(Buffer.from(log));
  await writer.end();
  await store.trimmed();
}

async function instantiate(lab, name) {
  const expression = `derivation { name = "${name}"; system = "x"; builder = "x"; }`;
  return (await lab.client.run("nix-instantiate", ["-E", expression]).ok()).lines[0];
}

const viaSubstituter = (lab, url, drv) =>
  lab.client.run("nix", ["log", "--option", "substituters", url, drv]);

/** Given a .drv, `nix log` of Nix 2.8 first reads that file from the store that it asks. */
async function viaStore(lab, url, drv) {
  const { stdout } = await lab.client.run("nix", ["--version"]).ok();
  const [program, command] = stdout.includes(" 2.8.") ? ["nix-store", "-l"] : ["nix", "log"];
  return lab.client.run(program, [command, "--store", url, drv]);
}

/** `fetch` can neither name another host nor leave a path as it is. */
async function request({ url }, path, headers = {}) {
  const [response] = await once(get(url, { path, headers }), "response");
  return { code: response.statusCode, body: await text(response), headers: response.headers };
}

describe.each(NIXES)("with $label", ({ test }) => {
  test("nix log reads a log from the scheduler as a store and as a substituter", async ({
    lab,
  }) => {
    const { url } = await lab.serve("logs.http = true");
    const logs = {
      plain: "one\n\x1b[31mtwö\x1b[0m\n".repeat(20_000),
      "g++=1": "odd\n",
      empty: "",
    };
    for (const [name, log] of Object.entries(logs)) {
      const drv = await instantiate(lab, name);
      await putLog(lab, drv, log);
      for (const way of [viaStore, viaSubstituter]) {
        const { stdout } = await (await way(lab, url, drv)).ok();
        expect(stdout === log, `${name} by ${way.name}`).toBe(true);
      }
    }
    const absent = await viaSubstituter(lab, url, await instantiate(lab, "absent")).done;
    expect([absent.code, absent.stderr]).toEqual([1, expect.stringContaining("not available")]);
  });

  test("nix log shows which setting keeps a log from it", async ({ lab }) => {
    const [{ url }, drv] = await Promise.all([lab.serve(), instantiate(lab, "thing")]);
    await putLog(lab, drv, "a password");
    const { code, stdout, stderr } = await viaSubstituter(lab, url, drv).done;
    expect([code, stdout]).toEqual([1, ""]);
    expect(stderr).toContain("set http = true under [logs]");
  });

  test("nix log sends the token from a netrc file", async ({ lab }) => {
    const { url } = await lab.serve(
      `logs = { http = true, tokenFile = "${lab.write("t", "s3")}" }`,
    );
    const drv = await instantiate(lab, "thing");
    await putLog(lab, drv, "text\n");
    const netrc = lab.write("netrc", "machine 127.0.0.1 login any password s3\n");
    const args = ["log", "--option", "substituters", url, "--option", "netrc-file", netrc, drv];
    expect((await lab.client.run("nix", args).ok()).stdout).toBe("text\n");
    expect((await viaSubstituter(lab, url, drv).done).stdout).toBe("");
  });
});

test("logs are served only if the setting says so, and with its token", async ({ lab }) => {
  await putLog(lab, NAME, "a password");
  const scheduler = await lab.serve();
  const expectCodes = async (code, headers) => {
    for (const path of [`/log/${NAME}`, `/log.json?drv=${NAME}`]) {
      const answer = await request(scheduler, path, headers);
      expect([answer.code, answer.body.includes("a password")], path).toEqual([code, code === 200]);
    }
  };
  let reloads = 0;
  const reload = async (toml) => {
    lab.configure(toml);
    process.kill(scheduler.pid, "SIGHUP");
    await scheduler.says(new RegExp(`(configuration reloaded[^]*){${++reloads}}`));
  };

  await expectCodes(409);
  await reload("logs.http = true");
  await expectCodes(200);
  const tokenFile = lab.write("token", Buffer.from("\ufeffs3:cret\r\n", "utf16le"));
  await reload(`logs = { http = true, tokenFile = "${tokenFile}" }`);
  await expectCodes(401);
  for (const authorization of ["Bearer", "Bearer s3", "Other s3:cret", `Basic ${btoa("s3:cret")}`])
    await expectCodes(401, { authorization });
  for (const authorization of ["Bearer s3:cret", `Basic ${btoa("me:s3:cret")}`])
    await expectCodes(200, { authorization });
  await reload("logs = { http = true, maxSize = 0 }");
  await expectCodes(409);
});

test("a token file without a token keeps the scheduler from starting", async ({ lab }) => {
  lab.configure(`logs = { http = true, tokenFile = "${lab.write("token", "\n")}" }`);
  const { code, stderr } = await lab.drover(["serve"]).done;
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/logs.tokenFile: .*token: it must hold/),
  ]);
});

test("on loopback, every route refuses a host that is not its own or allowed", async ({ lab }) => {
  const scheduler = await lab.serve('allowedHosts = ["Farm.example"]');
  const codes = (path, hosts) =>
    Promise.all(hosts.map(async (host) => (await request(scheduler, path, { host })).code));
  const own = ["localhost:1", "127.0.0.1", "[::1]:1", "farm.EXAMPLE:443", "drover.localhost"];
  const foreign = ["other.example", "127.0.0.1.example:1", "localhost.example", "x.farm.example"];
  for (const path of ["/", "/status.json", "/metrics", "/history.json"]) {
    expect(await codes(path, own)).toEqual(own.map(() => 200));
    expect(await codes(path, foreign)).toEqual(foreign.map(() => 421));
  }
  const refusal = await request(scheduler, `/log/${NAME}`, { host: "other.example" });
  expect(refusal.body).toContain("allowedHosts");
});

test("http = true serves logs on any address", async ({ lab }) => {
  await putLog(lab, NAME, "text");
  lab.write("config.toml", 'listen = "0.0.0.0:0"\nlogs.http = true');
  expect((await request(await lab.serve(), `/log/${NAME}`, { host: "farm.example" })).body).toBe(
    "text",
  );
});

test("the cache has nothing but logs, and they stay text", async ({ lab }) => {
  const scheduler = await lab.serve("logs.http = true");
  const directory = join(lab.places.DROVER_STATE_DIR, "logs-v1");
  expect((await request(scheduler, `/log/${NAME}`)).code).toBe(404);
  expect(existsSync(directory)).toBe(false);

  await putLog(lab, NAME, "<b>bold</b>\x1b[2J\x07");
  expect(await request(scheduler, `/log/${NAME}`)).toMatchObject({
    body: "<b>bold</b>",
    headers: { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" },
  });
  expect((await fetch(`${scheduler.url}/log/${NAME}`, { method: "HEAD" })).status).toBe(200);
  await putLog(lab, NAME.replace("thing", "a+b?"), "odd");
  for (const name of ["a+b?", "a%2Bb%3F"])
    expect((await request(scheduler, `/log/${NAME.replace("thing", name)}`)).body).toBe("odd");
  const absent = [`/${"a".repeat(32)}.narinfo`, "/log/", "/log/%", `/log/../logs-v1/${NAME}`];
  for (const path of [...absent, `/log/..%2Flogs-v1%2F${NAME}`])
    expect((await request(scheduler, path)).code, path).toBe(404);

  writeFileSync(join(directory, `${NAME}.gz`), "damaged");
  await expect(request(scheduler, `/log/${NAME}`)).rejects.toMatchObject({ code: "ECONNRESET" });
  expect((await request(scheduler, "/healthz")).body).toBe("ok\n");
});
