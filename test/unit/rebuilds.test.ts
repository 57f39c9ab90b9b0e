import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Readable } from "node:stream";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { message, str } from "../../src/nix/index.ts";
import { compareInfos, compareOutputs, differs } from "../../src/rebuild/compare-outputs.ts";
import { KeptResults } from "../../src/rebuild/kept-results.ts";
import { differingFiles, listNar } from "../../src/rebuild/nar-listing.ts";
import { Sampler } from "../../src/rebuild/sampler.ts";
import { SecondCopies } from "../../src/rebuild/second-copies.ts";
import { VerdictHistory } from "../../src/rebuild/verdict-history.ts";
import { withQuarantine } from "../../src/scheduler/executor/with-quarantine.ts";
import { Quarantine } from "../../src/stores/index.ts";
import { SteppedClock } from "../stepped-clock.ts";
import { NEVER } from "./fake-gateway.ts";

const PATH = `/nix/store/${"0".repeat(32)}-out`;

function scratch() {
  const directory = fs.mkdtempSync(join(tmpdir(), "drover-"));
  onTestFinished(() => fs.rmSync(directory, { recursive: true }));
  return directory;
}

/** A string is a file, an array its own tokens, and an object a directory. */
function tokens(node) {
  if (typeof node === "string") return tokens(["regular", "contents", node]);
  if (Array.isArray(node)) return ["(", "type", ...node, ")"];
  const entry = (name) => ["entry", "(", "name", name, "node", ...tokens(node[name]), ")"];
  return tokens(["directory", ...Object.keys(node).sort().flatMap(entry)]);
}
const narOf = (node) => message(...["nix-archive-1", ...tokens(node)].map((token) => str(token)));
const list = (node, limit?) => listNar(Readable.from([narOf(node)]), limit);

test("each kind of difference is named", async () => {
  const link = (target) => ["symlink", "target", target];
  const program = ["regular", "executable", "", "contents", "1"];
  const first = { a: "1", b: "1", c: link("x"), d: "1", e: "1", same: { é: "1" } };
  const second = { a: "2", b: program, c: link("y"), d: { é: "" }, same: { é: "1" } };
  expect(differingFiles(await list(first), await list(second))).toEqual([
    { path: "/a", change: "contents" },
    { path: "/b", change: "executable" },
    { path: "/c", change: "target" },
    { path: "/d", change: "type" },
    { path: "/d/é", change: "only-second" },
    { path: "/e", change: "only-first" },
  ]);
  expect(await list(first, 500)).toBeUndefined();
});

test("files differ exactly when the NARs do, and a NAR that is cut short is refused", async () => {
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("", "x", "12345678"),
      fc.dictionary(fc.constantFrom("a", "b"), tie("tree")),
    ),
  }));
  await fc.assert(
    fc.asyncProperty(tree, tree, fc.nat(), async (one, other, cut) => {
      const nar = narOf(one);
      const halves = [nar.subarray(0, cut % nar.length), nar.subarray(cut % nar.length)];
      const files = differingFiles(await listNar(Readable.from(halves)), await list(other));
      expect(files.length === 0).toBe(nar.equals(narOf(other)));
      await expect(listNar(Readable.from(halves.slice(0, 1)))).rejects.toThrow();
    }),
  );
});

test("references count, and the spelling of a hash does not", () => {
  const first = { path: PATH, narHash: "0".repeat(64), references: [] };
  const second = { ...first, narHash: `sha256:${"0".repeat(52)}` };
  expect(differs(compareInfos("out", first, second))).toBe(false);
  expect(differs(compareInfos("out", first, { ...second, references: [PATH] }))).toBe(true);
});

test("the oldest results make room, and a pair that cannot fit still has its files named", async () => {
  const clock = new SteppedClock();
  const kept = new KeptResults(scratch(), clock, () => 500);
  const compare = async (text) => {
    const side = (contents, digit) => {
      const nar = narOf(contents);
      const info = { path: PATH, narHash: digit.repeat(64), narSize: nar.length, references: [] };
      return { info, stream: () => Readable.from([{ info, nar: Readable.from([nar]) }]) };
    };
    const [first, second] = [side("1", "1"), side(text, "2")];
    const subject = { outputs: new Map([["out", first.info]]), source: { export: first.stream } };
    await clock.step(1);
    return compareOutputs(subject, { infos: [second.info], export: second.stream }, kept);
  };
  const results = [await compare("a"), await compare("b"), await compare("c")];
  expect(await compare("d".repeat(500))).toMatchObject({
    outputs: [{ kept: null, files: [{ path: "/", change: "contents" }] }],
    warnings: [expect.stringContaining("rebuilds.keepSize")],
  });
  const exists = results.map(({ outputs }) => fs.existsSync(outputs[0].kept.second));
  expect(exists).toEqual([false, true, true]);
});

test("the history of verdicts is bounded, and survives a line that was cut short", async () => {
  const directory = scratch();
  const file = join(directory, "verdicts-1.jsonl");
  const report = (finishedAt) => ({ verdict: "same", drvPath: PATH, finishedAt, outputs: [] });
  const history = new VerdictHistory(directory, 2);
  for (let time = 0; time < 8; time++) await history.add(report(time));
  expect(fs.readFileSync(file, "utf8").trim().split("\n").length).toBeLessThanOrEqual(4);
  fs.appendFileSync(file, '{"verd');
  await new VerdictHistory(directory, 2).add(report(8));
  const reopened = new VerdictHistory(directory, 2);
  await reopened.settled();
  expect(reopened.latest(9)).toEqual([report(8), report(7)]);
});

test("a sample is drawn from real builds, and one that finds no slot goes last and is dropped after an hour", async () => {
  const clock = new SteppedClock();
  const draws = [0.04, 0.05, 0];
  const rebuild = vi.fn(async ({ spec }) => spec.drvPath === "later");
  const random = () => draws.shift();
  const sampler = new Sampler({ clock, share: () => 0.05, random, rebuild });
  const offer = (drvPath, status, hash = "") => {
    const spec = { drvPath, derivation: { outputs: [{ path: PATH, hash }] } };
    sampler.offer({ spec, status, entry: { machine: { uri: "ssh://a" } } });
  };
  offer("substituted", "Substituted");
  offer("fixed", "Built", "00");
  offer("drawn", "Built");
  offer("not drawn", "Built");
  offer("later", "Built");
  await clock.step(2000);
  expect(rebuild.mock.calls.map(([{ spec }]) => spec.drvPath)).toEqual([
    "drawn",
    "later",
    "drawn",
    "drawn",
  ]);
  await clock.step(3_600_000);
  expect(clock.pending).toBe(0);
});

test("a copy that cannot be deleted sends builds elsewhere, by any URI and after a restart", async () => {
  const directory = scratch();
  const machine = (uri, host) => ({ uri, address: { kind: "ssh", host } });
  const open = (deleteFromMachine) => {
    const deps = { quarantine: new Quarantine(), owner: {}, deleteFromMachine, setProblem() {} };
    return new SecondCopies(directory, deps);
  };
  const earlier = open();
  await earlier.persist(earlier.claim(machine("ssh://b", "b"), [PATH], vi.fn()));

  const deleteFromMachine = vi.fn().mockRejectedValueOnce(new Error("still alive"));
  const { quarantine } = open(deleteFromMachine).deps;
  const attempt = (inputs, outputs, uri, host) =>
    withQuarantine(async () => "ran")({
      quarantine,
      grant: { entry: { machine: machine(uri, host) } },
      task: { spec: { inputs, derivation: { outputs } }, context: {}, signal: NEVER },
    });
  expect(await attempt([PATH], [], "ssh://a", "a")).toBe("ran");
  expect(await attempt([], [], "ssh-ng://nix@b", "b")).toBe("ran");
  await expect(attempt([PATH], [], "ssh-ng://nix@b", "b")).rejects.toMatchObject({
    kind: "refused",
  });
  expect(await attempt([], [{ path: PATH }], "ssh-ng://nix@b", "b")).toBe("ran");
  expect([deleteFromMachine.mock.calls.length, quarantine.size]).toEqual([2, 0]);
});
