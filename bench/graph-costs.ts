import * as fs from "node:fs";
import { join } from "node:path";
import { startHttpCache } from "../test/farm/http-cache.ts";
import { readProc } from "../test/farm/process.ts";
import { heldAfter } from "../test/farm/remote-store.ts";
import { figure, target, title } from "./report.ts";
import { scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const STEPS = scaled(20_000);
const WIDTH = 50;
const DOWNLOAD_MS = scaled(30_000);
const MS_PER_TICK = 10;

export async function slowSubstituter(lab) {
  title(`The first build of a graph whose last step needs a download of ${DOWNLOAD_MS / 1000} s`);
  const server = await startHttpCache(lab);
  const conf = `substituters = ${server.url}\nrequire-sigs = false\nnarinfo-cache-negative-ttl = 0`;
  server.objects.set("nix-cache-info", Buffer.from("StoreDir: /nix/store\n"));
  const farm = await StoreFarm.start(lab, { conf });
  const names = await farm.warmUp(["drover", "plain"]);
  server.intercept = ({ method, url }, response) =>
    method === "GET" &&
    url.startsWith("/nar/") &&
    setTimeout(() => response.end(server.objects.get(url.slice(1))), DOWNLOAD_MS);
  const firstBuild = async (name) => {
    const first = `first${Date.now()}`;
    const cached = `(job "cached" "echo ${first} > $out")`;
    const [drvPath, top] = await farm.instantiate(
      `[ ${cached} ${heldAfter("top", heldAfter(first), cached)} ]`,
    );
    const { lines } = await lab.client.run("nix-store", ["--realise", drvPath]).ok();
    await lab.client.run("nix", ["copy", "--to", server.url, ...lines]).ok();
    const startedAt = Date.now();
    await farm.build(name, [top]);
    return (fs.statSync(join(lab.gate, `${first}.started`)).mtimeMs - startedAt) / 1000;
  };
  lab.release();
  const times = await farm.alternate(names, firstBuild, 1);
  target("Drover / plain Nix host", times.drover / times.plain, "<= 1");
}

export async function stepCost(lab) {
  title(`The scheduler's processor time for a graph of ${STEPS} no-op steps on 2 x 4 slots`);
  const farm = await StoreFarm.start(lab, { builders: ["a", "b"], jobs: 4 });
  await farm.warmUp(["drover"]);
  const layer = `below: i: builtins.genList (j: jobWith { inputs = if below == [ ] then [ ] else
    map (k: builtins.elemAt below (k - k / ${WIDTH} * ${WIDTH})) [ j (j + 1) ]; }
    "s-\${i}-\${toString j}" "echo > $out") ${WIDTH}`;
  const drvPaths = await farm.instantiate(
    `builtins.foldl' (below: i: let next = (${layer}) below i; in builtins.deepSeq (map (d: d.drvPath) next) next) [ ] (many ${Math.ceil(STEPS / WIDTH)} (i: i))`,
  );
  await farm.upload("drover", drvPaths);
  const cpuMs = () => {
    const fields = readProc(farm.scheduler.pid, "stat").replace(/.*\) /, "").split(" ");
    return MS_PER_TICK * (Number(fields[11]) + Number(fields[12]));
  };
  const before = cpuMs();
  const args = [...farm.contenders.drover.args, "--option", "print-missing", "false"];
  const startedAt = performance.now();
  await farm.startBuild(drvPaths, args).ok();
  const elapsedMs = performance.now() - startedAt;
  figure("time for each step", `${(elapsedMs / STEPS).toFixed(2)} ms`);
  target("scheduler's processor time for each step", (cpuMs() - before) / STEPS, "<= 2.75", " ms");
}
