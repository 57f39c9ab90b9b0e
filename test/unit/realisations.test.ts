import { mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Realisations } from "../../src/gateway/realisations.ts";

const [A, B] = ["a", "b"].map((letter) => `/nix/store/${letter.repeat(32)}-name`);

function setUp() {
  const root = mkdtempSync(join(tmpdir(), "drover-realisations-"));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const files = () =>
    readdirSync(root, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map(({ parentPath, name }) => join(parentPath, name));
  return { root, files, realisations: new Realisations(root) };
}

test("the latest path of an id survives a restart", () => {
  const { root, realisations } = setUp();
  realisations.set("x!out", A);
  realisations.set("x!out", B);
  const reopened = new Realisations(root);
  expect([reopened.get("x!out"), reopened.get("x!dev")]).toEqual([B, undefined]);
});

test("an id is never used as a file name", () => {
  const { files, realisations } = setUp();
  const id = `../${"x".repeat(1000)}!out`;
  realisations.set(id, A);
  expect([realisations.get(id), files()]).toEqual([A, [expect.stringMatching(/\/[0-9a-f]{64}$/)]]);
});

test.each(["", A.slice(0, -1), "nonsense\n"])("a file that holds only %j is no entry", (text) => {
  const { files, realisations } = setUp();
  realisations.set("x!out", A);
  writeFileSync(files()[0], text);
  expect(realisations.get("x!out")).toBeUndefined();
});

test("an entry that cannot be written is lost without an error", async () => {
  const { root, realisations } = setUp();
  writeFileSync(join(root, "drover"), "");
  realisations.set("x!out", A);
  await realisations.prune(() => false);
  expect(realisations.get("x!out")).toBeUndefined();
});

test("pruning drops the entries of collected paths only", async () => {
  const { realisations } = setUp();
  realisations.set("kept", A);
  realisations.set("collected", B);
  await realisations.prune((path) => path === A);
  expect([realisations.get("kept"), realisations.get("collected")]).toEqual([A, undefined]);
});
