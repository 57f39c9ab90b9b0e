import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { ROOT } from "../farm/lab.ts";
import { freePort, until } from "../farm/process.ts";

const read = (file) => readFileSync(join(ROOT, file), "utf8");
const get = async (url) => (await fetch(url)).text();

async function startPrometheus(lab, scheduler) {
  const config = {
    global: { scrape_interval: "200ms" },
    scrape_configs: [
      { job_name: "drover", static_configs: [{ targets: [new URL(scheduler.url).host] }] },
    ],
  };
  const address = `127.0.0.1:${await freePort()}`;
  const flags = [
    `--config.file=${lab.write("prometheus.yml", JSON.stringify(config))}`,
    `--storage.tsdb.path=${lab.dir}/tsdb`,
    `--web.listen-address=${address}`,
  ];
  await lab.client.run("prometheus", flags).says(/ready to receive web requests/);
  return async (query) =>
    JSON.parse(
      await get(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`),
    ).data.result.map(({ value }) => Number(value[1]));
}

test("Prometheus scrapes a working farm, and every query of the dashboard has data", async ({
  lab,
}) => {
  const [region, builder] = await Promise.all([Region.start(lab), lab.builder("a")]);
  const scheduler = await lab.serve(
    region.config(
      { supportedFeatures: ["kvm"], gracePeriod: "1h", maxDailyCost: 50 },
      { prices: { "c7i.large": 1 } },
      { "load.interval": 1, maxDailyCost: 100 },
    ),
  );
  const query = await startPrometheus(lab, scheduler);
  await until("a scrape", async () => (await query("up"))[0] === 1);

  const builds = `[ (job "bad" "exit 1") (chain 2) (whereWith { requiredSystemFeatures = [ "kvm" ]; } "pooled") ]`;
  await lab.build(builds, ["ssh://127.0.0.1:1 - - 1 9", builder.line()], { args: ["--keep-going"] })
    .done;
  await until(
    "the builds to show",
    async () => (await query('drover_builds_total{result="built"}'))[0] === 3,
  );

  await until("a reading", async () => (await query("drover_machine_load_average")).length > 0);

  const panels = JSON.parse(read("deploy/grafana-dashboard.json")).panels;
  for (const { expr } of panels.flatMap(({ targets }) => targets)) {
    const values = await query(
      expr.replaceAll("$instance", ".*").replaceAll("$__rate_interval", "1m"),
    );
    expect(values.filter(Number.isFinite), expr).not.toEqual([]);
  }
  const positive = [
    'builds_total{result="failed"}',
    'retries_total{cause="unreachable"}',
    "spared_bytes_total",
    'copied_bytes_total{direction="download"}',
    "instance_boot_duration_seconds_count",
    'instances{state="ready"}',
  ];
  for (const series of positive)
    expect((await query(`drover_${series}`))[0], series).toBeGreaterThan(0);

  const exposition = await get(`${scheduler.url}/metrics`);
  execFileSync("promtool", ["check", "metrics"], { input: exposition });
  expect(exposition).not.toMatch(/pooled|\.drv/);
  for (const [name] of read("deploy/alerts.yml").matchAll(/drover_\w+/g))
    expect(exposition).toContain(`# TYPE ${name} `);
  for (const [, name] of exposition.matchAll(/^# TYPE (\S+)/gm))
    expect(read("docs/reference.md")).toContain(`\`${name}\``);
});

test("the alert rules pass their own tests", async ({ lab }) => {
  const { stdout } = await lab.client
    .run("promtool", ["test", "rules", join(ROOT, "test/alerts.test.yml")])
    .ok();
  expect(stdout).toContain("SUCCESS");
});

test("a removed machine's series go away, no key is shown, and nothing can be changed", async ({
  lab,
}) => {
  const file = lab.write(
    "machines",
    "one - /secret/column 1 1 - - U0VDUkVU\nssh://two?ssh-key=/secret/query&base64-ssh-public-host-key=U0VDUkVU\nssh://u:secret@three",
  );
  const { url } = await lab.serve(`builders = "@${file}"`);
  for (const route of ["/metrics", "/status.json"]) {
    expect(await get(url + route)).toContain("ssh://two");
    expect(await get(url + route)).not.toMatch(/secret|U0VDUkVU/);
  }
  expect(await get(`${url}/healthz`)).toBe("ok\n");
  expect((await fetch(`${url}/status.json`, { method: "POST" })).status).toBe(405);

  lab.write("machines", "one");
  await until("its series to go", async () => !(await get(`${url}/metrics`)).includes("ssh://two"));
});

test("HTTP listens on loopback unless it is configured otherwise", async ({ lab }) => {
  lab.write("config.toml", "");
  // If the port is taken on this machine, the complaint names the same address.
  expect((await lab.serve()).stderr).toMatch(
    /"127\.0\.0\.1".*"port":9465|EADDRINUSE.*127\.0\.0\.1:9465/,
  );
});
