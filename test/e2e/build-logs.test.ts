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
  const writer = store.create(drvPath);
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
    const { url } = await lab.serve();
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
    lab.write("config.toml", 'listen = "0.0.0.0:0"');
    const [{ url }, drv] = await Promise.all([lab.serve(), instantiate(lab, "thing")]);
    await putLog(lab, drv, "a password");
    const { code, stdout, stderr } = await viaSubstituter(lab, url, drv).done;
    expect([code, stdout]).toEqual([1, ""]);
    expect(stderr).toContain("set http = true under [logs]");
  });
});

test("the setting decides who gets logs, and a reload changes it", async ({ lab }) => {
  await putLog(lab, NAME, "a password");
  const scheduler = await lab.serve();
  const answers = async (...hosts) =>
    Promise.all(
      hosts.map(async (host) => (await request(scheduler, `/log/${NAME}`, { host })).body),
    );
  let reloads = 0;
  const reload = async (toml) => {
    lab.configure(toml);
    process.kill(scheduler.pid, "SIGHUP");
    await scheduler.says(new RegExp(`(configuration reloaded[^]*){${++reloads}}`));
  };

  expect(await answers("localhost:1", "127.0.0.1", "[::1]:1")).toEqual(Array(3).fill("a password"));
  for (const body of await answers("farm.example", "127.0.0.1.example:1"))
    expect(body).toContain("set http = true");
  await reload("logs.http = true");
  expect(await answers("farm.example")).toEqual(["a password"]);
  await reload("logs.http = false");
  expect(await answers("localhost")).toEqual([expect.stringContaining("http is false")]);
  await reload("logs.maxSize = 0");
  expect(await answers("localhost")).toEqual([expect.stringContaining("maxSize is 0")]);
});

test("http = true serves logs on any address", async ({ lab }) => {
  await putLog(lab, NAME, "text");
  lab.write("config.toml", 'listen = "0.0.0.0:0"\nlogs.http = true');
  expect((await request(await lab.serve(), `/log/${NAME}`)).body).toBe("text");
});

test("the cache has nothing but logs, and they stay text", async ({ lab }) => {
  const scheduler = await lab.serve();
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
