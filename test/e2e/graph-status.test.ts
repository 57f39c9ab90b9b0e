import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import { parseConfig } from "../../src/config/load.ts";
import { answerRequest } from "../../src/daemon/control.ts";
import { HttpListener } from "../../src/daemon/http-listener.ts";
import { httpSources } from "../../src/daemon/http-sources.ts";
import { Components } from "../../src/daemon/index.ts";
import { SocketRouter } from "../../src/daemon/socket-router.ts";
import { httpServer } from "../../src/metrics/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { busyGraphs } from "../farm/busy-farm.ts";
import { test } from "../farm/fixture.ts";
import { ROOT } from "../farm/lab.ts";
import { freePort } from "../farm/process.ts";

function componentsWith(lab, graphs) {
  vi.stubEnv("DROVER_STATE_DIR", lab.places.DROVER_STATE_DIR);
  const components = new Components(parseConfig("", "config.toml"), systemClock);
  vi.unstubAllEnvs();
  vi.spyOn(components.gateway, "graphs", "get").mockReturnValue({ statuses: () => graphs });
  return components;
}

/** Answers `drover status` on the lab's socket. */
async function serveStatus(lab, status) {
  const control = (relay) => answerRequest(relay, { status: () => status });
  const router = new SocketRouter(systemClock, { control }, undefined);
  await router.open(lab.places.DROVER_SOCKET);
  router.ready();
  lab.defer(() => router.close());
}

test("drover status lists graphs, and prints their names as text", async ({ lab }) => {
  const graphs = busyGraphs();
  graphs[2].name = "dev\x1b[2Jshell";
  await serveStatus(lab, componentsWith(lab, graphs).status(0));
  const { stdout } = await lab.drover(["status"]).ok();
  const rows = stdout.split("\n\n")[1].split("\n");
  expect(rows.map((row) => row.split(/ {2,}/).join("|"))).toEqual([
    "GRAPH|CLIENT|STATE|FOR|DONE|RUNNING|FAILED|LONGEST PATH|NOTE",
    "release|ci|building|4m|120/300|8|0|~12m, 14 steps|-",
    "nixos-system-web|ci|building|4m|30/40|1|2|~45s, 1 step|no client connected",
    "devshell|laptop|planning|4m|-|0|0|-|2 clients connected",
  ]);
  expect((await lab.json("status")).graphs).toEqual(graphs);
});

test("drover status copes with no scheduler, and with one that sends no graphs", async ({
  lab,
}) => {
  expect((await lab.drover(["status", "--json"]).done).code).toBe(3);
  await serveStatus(lab, { ...componentsWith(lab, []).status(0), graphs: undefined });
  expect((await lab.drover(["status"]).ok()).stdout).not.toContain("GRAPH");
  expect((await lab.json("status")).graphs).toEqual([]);
});

test("the series of graphs are by client, are documented, and go with them", async ({ lab }) => {
  const graphs = busyGraphs();
  const listener = new HttpListener(
    httpServer(httpSources(componentsWith(lab, graphs))),
    systemClock,
    false,
  );
  const address = `127.0.0.1:${await freePort()}`;
  await listener.moveTo(address, true);
  lab.defer(() => listener.close());
  const get = async (path) => (await fetch(`http://${address}${path}`)).text();

  expect(JSON.parse(await get("/status.json")).graphs).toEqual(graphs);
  const exposition = await get("/metrics");
  execFileSync("promtool", ["check", "metrics"], { input: exposition });
  expect(exposition.match(/^drover_graph.*"ci".*/gm)).toEqual([
    'drover_graphs{client="ci"} 2',
    'drover_graph_longest_path_seconds{client="ci"} 720',
    'drover_graph_steps{client="ci",state="waiting"} 179',
    'drover_graph_steps{client="ci",state="running"} 9',
    'drover_graph_steps{client="ci",state="done"} 150',
    'drover_graph_steps{client="ci",state="failed"} 2',
  ]);
  expect(exposition).toContain('drover_graphs{client="laptop"} 1');
  for (const [, name] of exposition.matchAll(/^# TYPE (drover_graph\S+)/gm)) {
    expect(readFileSync(join(ROOT, "docs/reference.md"), "utf8")).toContain(`\`${name}\``);
    expect(readFileSync(join(ROOT, "deploy/grafana-dashboard.json"), "utf8")).toContain(`${name}{`);
  }

  graphs.length = 0;
  expect(await get("/metrics")).not.toContain("drover_graph");
});
