// What the recorder and the test of test/fixtures/48c913f share.
import { copyFileSync, cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, which } from "../farm/lab.ts";
import { signingKey } from "../farm/remote-store.ts";

export const FIXTURES_48C913F = join(ROOT, "test/fixtures/48c913f");

/** Stands for the lab's directory in the files that name it. */
export const LAB_PLACEHOLDER = "@LAB@";

/** Derivations whose paths are the same on every host, since they name nothing of it. */
export const derivations = (body) => `let
  jobWith = attrs: name: script: derivation ({
    inherit name; system = "fixture-linux"; builder = "/gate/sh";
    args = [ "-ec" "read host < /whoami; \${script}" ];
  } // attrs);
  job = jobWith { };
  stable = job "stable" "echo first line; echo second line; echo 1 > $out";
  varies = job "varies" "echo $host > $out";
  late = job "late" ''
    echo $host >> /gate/late.started; echo $host > $out
    while [ $host = b -a ! -e /gate/late.go ]; do /gate/sleep 0.03; done
  '';
  floating = jobWith { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }
    "floating" "read id < /proc/sys/kernel/random/uuid; echo $id > $out";
  hungry = job "hungry-1" "[ $host = b ] || exit 137; echo $host > $out";
  bad = job "bad" "echo it went wrong; exit 1";
in ${body}`;

/**
 * Starts the builders ssh://a and ssh://b, of which the first is the faster. Returns them with the
 * top-level keys and the tables of a configuration that stores everything.
 */
export async function startFarm(lab, cacheUrl) {
  for (const applet of ["sh", "sleep"]) copyFileSync(which("busybox"), join(lab.gate, applet));
  const conf = "extra-platforms = fixture-linux";
  const [a, b, key] = await Promise.all([
    lab.builder("a", { conf }),
    lab.builder("b", { conf }),
    signingKey(lab, "farm-1"),
  ]);
  lab.alias([a, b]);
  const builders =
    "ssh://a fixture-linux - 8 99 ca-derivations; ssh://b fixture-linux - 8 1 ca-derivations";
  const tables = `[logs]\nhttp = true\n[provenance]\nsecretKeyFile = "${key.file}"
[caches.main]\nurl = "${cacheUrl}"\nsecretKeyFile = "${key.file}"\nsubstitute = false\n`;
  return { a, b, key, builders, tables };
}

export function gatewayStore(lab) {
  return join(lab.places.DROVER_STATE_DIR, "gateway");
}

/** Puts the recorded state directory in place, and fills the gateway's store. */
export async function restoreState(lab, { links, withPlaceholder }) {
  const state = lab.places.DROVER_STATE_DIR;
  cpSync(join(FIXTURES_48C913F, "state"), state, { recursive: true });
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(state, name));
  for (const file of withPlaceholder.map((name) => join(state, name)))
    writeFileSync(file, readFileSync(file, "utf8").replaceAll(LAB_PLACEHOLDER, lab.dir));
  const archive = join(FIXTURES_48C913F, "gateway-store.export");
  const script = 'nix-store --store "$0" --import < "$1"';
  await lab.client.run("sh", ["-c", script, gatewayStore(lab), archive]).ok();
}

/**
 * Starts a scheduler whose clock shows the day after the recording. By the real date, the costs and
 * the killed builds would have expired.
 */
export function serveNextDay(lab, toml, recordedAt) {
  const offset = recordedAt + 86_400_000 - Date.now();
  const script = `const { now } = Date;\nDate.now = () => now() + ${offset};\n`;
  return lab.serve(toml, { NODE_OPTIONS: `--require ${lab.write("next-day.cjs", script)}` });
}

/** What commands and routes say about the restored data. */
export async function readReports(lab, { url }, { recordedAt, outputs, publicKey }, cacheUrl) {
  const get = async (route) => (await fetch(url + route)).text();
  const json = async (args, env) =>
    JSON.parse((await lab.drover([...args, "--json"], env).ok()).stdout);

  const { builds } = JSON.parse(await get("/history.json"));
  const logs = {};
  for (const { drvPath } of builds) logs[drvPath] = await get(`/log/${drvPath.split("/").at(-1)}`);
  const uploads = await json(["uploads", "--wait"]);
  const verify = ["verify", outputs.stable, "--key", publicKey, "--from", cacheUrl];
  const reports = {
    builds,
    logs,
    log: await json(["log", "stable"]),
    costs: await json(["costs", "--since", new Date(recordedAt).toISOString().slice(0, 10)]),
    rebuilds: await json(["rebuilds"]),
    provenance: await json(["provenance", outputs.stable]),
    uploads: uploads.caches.map(({ name, waiting, stuck, totals: { uploaded, lost } }) => ({
      name,
      waiting,
      stuck,
      uploaded,
      lost,
    })),
    verify: await json(verify, { NIX_CONFIG: `store = ${gatewayStore(lab)}` }),
  };
  return JSON.parse(JSON.stringify(reports).replaceAll(lab.dir, LAB_PLACEHOLDER));
}
