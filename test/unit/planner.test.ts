import { expect, test } from "vitest";
import { planGraph } from "../../src/graph/planner.ts";
import { parseDerivedPath } from "../../src/nix/index.ts";
import { drvOf, fakeGraphStore, NEVER, pathOf, shortName, target } from "./fake-gateway.ts";

const CHAIN = { top: { uses: ["mid"] }, mid: { uses: ["base"] }, base: {} };

/** Returns the names of the steps, each with those of its dependents. */
async function plan(store, targets = [target("top")], { maxSteps = 100, signal = NEVER } = {}) {
  const hold = store.holdUntil(new AbortController().signal).add;
  const { steps } = await planGraph(targets, { store, maxSteps, signal, hold, report() {} });
  const nameOf = ({ drvPath }) => shortName(drvPath);
  return Object.fromEntries(
    steps.map((step) => [nameOf(step), step.dependents.map(nameOf).sort()]),
  );
}

test("an input that several steps use is one step", async () => {
  const store = fakeGraphStore({
    top: { uses: ["left", "right", "base"] },
    left: { uses: ["base"] },
    right: { uses: ["base"] },
    base: {},
  });
  expect(await plan(store, [target("top"), target("left")])).toEqual({
    top: [],
    left: ["top"],
    right: ["top"],
    base: ["left", "right", "top"],
  });
});

test("nothing below a valid output is read", async () => {
  const store = fakeGraphStore(CHAIN);
  store.add("mid");
  store.files.delete(drvOf("base"));
  expect(await plan(store)).toEqual({ top: [] });
  expect(store.asked).toEqual([pathOf("top")]);
});

test("nothing below a substitutable output is built or fetched", async () => {
  const store = fakeGraphStore(CHAIN);
  store.cache.add(pathOf("mid")).add(pathOf("base"));
  expect(await plan(store)).toEqual({ top: [] });
  expect(["mid", "base"].map((name) => store.valid.has(pathOf(name)))).toEqual([true, false]);
});

test.each([{ allowSubstitutes: "" }, { __json: '{"allowSubstitutes":false}' }])(
  "a derivation with %o is built although a cache has it",
  async (env) => {
    const store = fakeGraphStore({ ...CHAIN, mid: { uses: ["base"], env } });
    store.cache.add(pathOf("mid")).add(pathOf("base"));
    expect(await plan(store)).toEqual({ top: [], mid: ["top"] });
  },
);

test("only the outputs that are wanted have to be valid", async () => {
  const store = fakeGraphStore({ top: { uses: ["lib!dev"] }, lib: { outputs: ["dev", "out"] } });
  store.add("lib-dev");
  expect(await plan(store)).toEqual({ top: [] });
  expect(await plan(store, [target("lib", "dev")])).toEqual({});
  expect(store.asked).not.toContain(pathOf("lib"));
  expect(await plan(store, [target("lib")])).toEqual({ lib: [] });
  await expect(plan(store, [target("lib", "doc")])).rejects.toThrow("has no output named 'doc'");
});

test("a floating output counts only while its recorded path is valid", async () => {
  const store = fakeGraphStore({ top: { floating: true } });
  store.realisations.set(`${drvOf("top")}!out`, pathOf("made"));
  expect(await plan(store)).toEqual({ top: [] });
  store.add("made");
  expect(await plan(store)).toEqual({});
});

test("the derivations, outputs and sources that the steps need are held", async () => {
  const store = fakeGraphStore({ ...CHAIN, top: { uses: ["mid"], sources: ["src"] } });
  store.add("mid");
  store.add("src");
  await plan(store);
  expect(store.held().sort()).toEqual(
    ["top.drv", "mid.drv", "top", "mid", "src"].map(pathOf).sort(),
  );
});

test("a missing source is substituted, or else named with the step that needs it", async () => {
  const store = fakeGraphStore({ ...CHAIN, base: { sources: ["src"] } });
  await expect(plan(store)).rejects.toThrow(`'${pathOf("src")}', an input of '${drvOf("base")}'`);
  store.cache.add(pathOf("src"));
  expect(await plan(store)).toHaveProperty("base");
});

test("a plain path is made valid and never built, even if it is a .drv", async () => {
  const store = fakeGraphStore(CHAIN);
  expect(await plan(store, [parseDerivedPath(drvOf("top"))])).toEqual({});
  await expect(plan(store, [parseDerivedPath(pathOf("top"))])).rejects.toThrow("nix copy --to");
});

const edit = (change) => (store) => {
  const file = store.files.get(drvOf("base"));
  Object.assign(file, change(file));
};
const withOutput = (fields) => edit(({ outputs }) => ({ outputs: [{ ...outputs[0], ...fields }] }));

test.each([
  ["is absent", (store) => store.files.delete(drvOf("base")), "has not been sent"],
  ["is on disk but not valid", (store) => store.valid.delete(drvOf("base")), "has not been sent"],
  ["does not parse", (store) => store.files.set(drvOf("base"), new Error("x")), "is damaged: x"],
  ["has no outputs", edit(() => ({ outputs: [] })), "is damaged: it has no outputs"],
  ["repeats a name", edit(({ env }) => ({ env: [...env, ...env] })), "is damaged: it lists a name"],
  [
    "claims another path for a fixed output",
    withOutput({ hashAlgorithm: "sha256", hash: "ab".repeat(32) }),
    "is damaged: the path of its output",
  ],
  ["is dynamic", edit(() => ({ dynamic: true })), "needs dynamic derivations"],
  ["is impure", withOutput({ path: undefined, hash: "impure" }), "needs impure derivations"],
])("a .drv that %s is refused by name", async (_, damage, message) => {
  const store = fakeGraphStore(CHAIN);
  damage(store);
  await expect(plan(store)).rejects.toThrow(`'${drvOf("base")}' ${message}`);
});

test("a dynamic target is refused", async () => {
  const planned = plan(fakeGraphStore(CHAIN), [target("top", "out!out")]);
  await expect(planned).rejects.toThrow("needs dynamic derivations");
});

test("the limit counts only the steps that have to be built", async () => {
  const store = fakeGraphStore(CHAIN);
  await expect(plan(store, undefined, { maxSteps: 2 })).rejects.toThrow("more than 2 steps");
  store.add("base");
  expect(await plan(store, undefined, { maxSteps: 2 })).toEqual({ top: [], mid: ["top"] });
});

test("planning stops when it is cancelled", async () => {
  const store = fakeGraphStore(CHAIN);
  await expect(plan(store, undefined, { signal: AbortSignal.abort() })).rejects.toThrow();
  expect(store.asked).not.toContain(pathOf("base"));
});

test("a .drv that the store has not accepted is never read", async () => {
  const store = fakeGraphStore(CHAIN);
  store.valid.delete(drvOf("mid"));
  store.files.set(drvOf("mid"), new Error("it was read"));
  await expect(plan(store)).rejects.toThrow("mid.drv' has not been sent");
});

test("a floating derivation cannot pass for another by changing a masked variable", async () => {
  const store = fakeGraphStore({ top: { floating: true, env: { out: "something else" } } });
  await expect(plan(store)).rejects.toThrow("is not its placeholder");
});
