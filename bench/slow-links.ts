import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { HOOK, ROOT } from "../test/farm/lab.ts";
import { SYSTEM } from "../test/farm/ssh-builder.ts";
import { figure, median, target, title } from "./report.ts";
import { isChosen, runCount, scaled } from "./settings.ts";

const MB = 1e6;
const CONTENDERS = {
  drover: { label: "Drover", hook: HOOK, query: "" },
  stock: { label: "stock hook", query: "" },
  compress: { label: "stock hook, compress=true", query: "?compress=true" },
};

/** Node's own recursive listing would follow links in circles. */
function* filesIn(directory) {
  for (const entry of fs.readdirSync(directory, { withFileTypes: true })) {
    if (entry.isDirectory()) yield* filesIn(join(directory, entry.name));
    else if (entry.isFile()) yield join(directory, entry.name);
  }
}

/** Copies this host's files that `isWanted` until the tree has that size. Returns their paths. */
function gather(tree, directories, isWanted, bytes) {
  const copies = [];
  let left = bytes;
  for (const directory of directories.filter(fs.existsSync))
    for (const file of filesIn(directory)) {
      const stats = fs.lstatSync(file);
      if (left < bytes / 1000) return copies;
      if (stats.size > left || !isWanted(file, stats)) continue;
      const copy = join(tree, file);
      fs.mkdirSync(dirname(copy), { recursive: true });
      fs.writeFileSync(copy, fs.readFileSync(file));
      copies.push(copy);
      left -= stats.size;
    }
  if (left > bytes / 10) throw new Error(`${directories.join(", ")} have too few files`);
  return copies;
}

/**
 * Each contender gets a client, a builder and a link of its own, and builds `work` twice, with
 * `edit` in between. Returns the median seconds and share of `bytes` for the first and the second.
 */
async function twice(lab, { bitsPerSecond, counter, bytes, work, edit, contenders, runs }) {
  const results = Object.fromEntries(contenders.filter(isChosen).map((name) => [name, [[], []]]));
  for (let run = 0; run < runCount(runs); run++)
    for (const [name, rounds] of Object.entries(results)) {
      const { hook, query } = CONTENDERS[name];
      const id = `${name}-${Math.random().toString(36).slice(2, 8)}`;
      const [builder, client] = [await lab.builder(id), lab.host(`client-${id}`)];
      const link = await lab.link(builder, 0, bitsPerSecond);
      lab.alias([{ ...builder, port: link.port }]);
      const flags = ["--max-jobs", "0", "--builders", `ssh://${id}${query} ${SYSTEM}`];
      const build = async (body) => {
        const drvs = (await client.run("nix-instantiate", ["-E", lab.expression(body)]).ok()).lines;
        const [startedAt, before] = [performance.now(), link[counter]];
        const withHook = hook ? ["--option", "build-hook", hook] : [];
        await client
          .run("nix-store", ["--realise", ...drvs, ...flags, ...withHook], lab.places)
          .ok();
        const seconds = (performance.now() - startedAt) / 1000;
        return { seconds, percent: (100 * (link[counter] - before)) / bytes };
      };
      await build(`where "warm"`);
      for (const round of rounds) {
        edit();
        round.push(await build(work));
      }
      await builder.die();
    }
  return [0, 1].map((index) => {
    const medians = Object.entries(results).map(([name, rounds]) => {
      const [seconds, percent] = ["seconds", "percent"].map((key) =>
        median(rounds[index].map((each) => each[key])),
      );
      const label = `${["first", "second"][index]}: ${CONTENDERS[name].label}`;
      figure(label, `${seconds.toFixed(2)} s, ${percent.toPrecision(3)} % of its bytes`);
      return [name, { seconds, percent }];
    });
    return Object.fromEntries(medians);
  });
}

const sizeOf = (files) => files.reduce((sum, file) => sum + fs.statSync(file).size, 0);

async function source(lab, megabytes, more) {
  title(`${megabytes} MB of source files go to a builder at 20 Mbit/s, and again after an edit`);
  const tree = join(lab.dir, `tree-${megabytes}`);
  const places = [
    "/usr/include",
    join(process.execPath, "../../include"),
    `${ROOT}node_modules`,
    "/usr/lib",
  ];
  const isSource = (file) => /\.(h|hpp|tcc|ts|js|py|pm)$/.test(file);
  const files = gather(tree, places, isSource, scaled(megabytes * MB));
  return twice(lab, {
    bitsPerSecond: 20e6,
    counter: "sent",
    bytes: sizeOf(files),
    work: `job "reader" "echo > $out; : \${builtins.path { path = ${tree}; name = "source"; }}"`,
    edit: () => fs.appendFileSync(files[files.length >> 1], "/* One more line. */\n"),
    ...more,
  });
}

export async function slowUpload(lab) {
  await lab.serve();
  const [first, second] = await source(lab, 17, { contenders: Object.keys(CONTENDERS), runs: 3 });
  target("bytes sent", first.drover?.percent, "<= 35", " %");
  target(
    "Drover / stock with compression",
    first.drover?.seconds / first.compress?.seconds,
    "<= 1",
  );
  target("bytes sent after the edit", second.drover?.percent, "<= 1", " %");
  const [, large] = await source(lab, 150, { contenders: ["drover", "compress"], runs: 1 });
  target("bytes sent after the edit", large.drover?.percent, "<= 1", " %");
  target(
    "stock with compression / Drover",
    large.compress?.seconds / large.drover?.seconds,
    ">= 10",
  );
}

export async function slowDownload(lab) {
  title("40 MB of programs come home at 50 Mbit/s, and again with 200 hashes changed");
  await lab.serve();
  const isProgram = (file, { size }) =>
    size < 8 * MB && fs.readFileSync(file).toString("latin1", 0, 4) === "\x7fELF";
  const files = gather(join(lab.gate, "programs"), ["/usr/bin"], isProgram, scaled(40 * MB));
  const edit = () => {
    for (let index = 0; index < 200; index++) {
      const file = fs.openSync(files[index % files.length], "r+");
      const hash = Math.random().toString(32).slice(2).padEnd(10, "0").repeat(4).slice(0, 32);
      fs.writeSync(file, hash, 1024 * (1 + Math.floor(index / files.length)));
      fs.closeSync(file);
    }
  };
  const [first, second] = await twice(lab, {
    bitsPerSecond: 50e6,
    counter: "received",
    bytes: sizeOf(files),
    work: `job "programs-1.0" "cp -r /gate/programs $out"`,
    edit,
    contenders: Object.keys(CONTENDERS),
    runs: 3,
  });
  target("bytes received", first.drover?.percent, "<= 55", " %");
  target("bytes received for the twin", second.drover?.percent, "<= 2", " %");
}
