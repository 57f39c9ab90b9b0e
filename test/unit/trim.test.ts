import fc from "fast-check";
import { expect, test } from "vitest";
import { CacheRefusal } from "../../src/publish/index.ts";
import { trimCache } from "../../src/publish/trim/index.ts";
import { sourceAddressOf } from "../../src/publish/upload/index.ts";
import { NEVER } from "./fake-gateway.ts";
import { provenanceOf, Rig, STORE } from "./upload-rig.ts";
import "../seed.ts";

const DAY = 86_400_000;

function trim(rig, options = {}, fault = () => {}) {
  const { clock } = rig;
  return trimCache(rig.store(fault), {
    olderThan: DAY,
    narGrace: 0,
    pinned: [],
    clock,
    signal: NEVER,
    ...options,
  });
}

/** Makes all that is in the cache older. */
function age(rig, ms) {
  for (const [key, time] of rig.modifiedAt) rig.modifiedAt.set(key, time - ms);
}

/** Uploads with a scheduler of its own, which remembers nothing of the cache. */
async function upload(rig, ...paths) {
  const uploader = await rig.uploader();
  for (const path of paths) await rig.built(uploader, path);
  await rig.drained(uploader);
  await uploader.close();
}

const nars = (rig) => [...rig.objects.keys()].filter((key) => key.startsWith("nar/")).length;

test("an old path goes with its log and provenance, and stays if something recent needs it", async () => {
  const rig = new Rig();
  const [shared, lone] = [rig.path("shared"), rig.path("lone")];
  const old = rig.path("old", [shared, lone]);
  await upload(rig, old);
  rig.objects.set("README", Buffer.from("not ours"));
  rig.objects.set("nar/notes.txt", Buffer.from("not ours"));
  age(rig, 3 * DAY);
  const recent = rig.path("recent", [shared]);
  await upload(rig, recent);

  const before = new Map(rig.objects);
  const planned = await trim(rig, { dryRun: true });
  expect(rig.objects).toEqual(before);
  expect(await trim(rig)).toEqual({ ...planned, dryRun: false, deletedPaths: 2, keptPaths: 2 });
  expect([old, lone, shared, recent].map((path) => rig.has(path))).toEqual([
    false,
    false,
    true,
    true,
  ]);
  const gone = [...before.keys()].filter((key) => !rig.objects.has(key));
  expect(gone).toEqual(
    expect.arrayContaining([provenanceOf(old), expect.stringMatching(/^log\/.*-old/)]),
  );
  expect(gone.reduce((sum, key) => sum + before.get(key).length, 0)).toBe(planned.freedBytes);
  expect([rig.objects.has("README"), nars(rig), rig.violations]).toEqual([true, 3, []]);

  await upload(rig, old);
  expect([rig.has(old), rig.has(lone), rig.violations]).toEqual([true, true, []]);
});

test("a path that was needed again counts as recent, though it was there already", async () => {
  const rig = new Rig();
  const path = rig.path("top", [rig.path("below")]);
  await upload(rig, path);
  age(rig, 3 * DAY);
  await upload(rig, path);
  expect(await trim(rig)).toMatchObject({ deletedPaths: 0, keptPaths: 2 });
});

test("a NAR outlives its narinfo by the grace period", async () => {
  const rig = new Rig();
  await upload(rig, rig.path("old"));
  const left = [];
  for (const days of [3, 29, 2]) {
    age(rig, days * DAY);
    const { retiredBytes } = await trim(rig, { narGrace: 30 * DAY });
    left.push([nars(rig), retiredBytes > 0]);
  }
  expect(left).toEqual([
    [1, true],
    [1, true],
    [0, false],
  ]);
});

test("another scheduler's pin keeps a closure, until the same name is pinned again or dropped", async () => {
  const rig = new Rig();
  const uploader = await rig.uploader();
  const [first, second] = [rig.path("first", [rig.path("below")]), rig.path("second")];
  const kept = [];
  for (const paths of [[first], [second], []]) {
    await uploader.addPaths(paths, sourceAddressOf(STORE), ["team"], { pin: "release" });
    await rig.clock.step(1);
    await rig.drained(uploader);
    age(rig, 3 * DAY);
    kept.push((await trim(rig)).keptPaths);
  }
  expect(kept).toEqual([2, 1, 0]);
});

test("a realisation goes before its path, in both layouts", async () => {
  const rig = new Rig();
  const path = rig.path("floating");
  await upload(rig, path);
  const keys = ["realisations/sha256:0!out.doi", "build-trace-v2/a.drv/out.doi"];
  for (const key of keys)
    rig.objects.set(key, Buffer.from(JSON.stringify({ outPath: path.slice(11) })));
  age(rig, 3 * DAY);
  const dangling = [];
  await trim(rig, {}, () =>
    dangling.push(!rig.has(path) && keys.some((key) => rig.objects.has(key))),
  );
  expect([rig.has(path), dangling.includes(true)]).toEqual([false, false]);
});

test("nothing is deleted after a listing or a read has failed, or a narinfo is not understood", async () => {
  const rig = new Rig();
  await upload(rig, rig.path("top", [rig.path("below")]));
  age(rig, 3 * DAY);
  const contents = () => [...rig.objects.keys()].filter((key) => !key.includes("trimming"));
  const before = contents();
  for (const failing of [/\.narinfo$/, /^$/, /^nar\/$/, /needed\/$/, /pins\/$/]) {
    const fault = (key) => failing.test(key) && Promise.reject(new CacheRefusal("no", 500));
    await expect(trim(rig, {}, fault)).rejects.toThrow("no");
  }
  rig.objects.set(`${"0".repeat(32)}.narinfo`, Buffer.from("?"));
  await expect(trim(rig)).rejects.toThrow("not that path's narinfo");
  expect(contents()).toEqual([...before, `${"0".repeat(32)}.narinfo`]);
});

test("no narinfo is ever without its NAR and references, beside uploads and whenever a trim is killed", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(
        fc.record({
          picks: fc.array(fc.nat(), { maxLength: 3 }),
          twin: fc.boolean(),
          old: fc.boolean(),
        }),
        { minLength: 4, maxLength: 12 },
      ),
      fc.array(fc.nat({ max: 6 }), { minLength: 20, maxLength: 60 }),
      fc.option(fc.integer({ min: 20, max: 80 })),
      fc.integer({ min: 15, max: 50 }),
      async (graph, delays, killAt, uploadAt) => {
        const rig = new Rig();
        const paths = [];
        for (const [index, { picks, twin }] of graph.entries()) {
          const references = index > 0 ? picks.map((pick) => paths[pick % index]) : [];
          paths.push(
            rig.path(`p${index}`, [...new Set(references)], twin ? Buffer.from("twin") : undefined),
          );
        }
        await upload(rig, ...paths.filter((_, index) => graph[index].old), paths[0]);
        age(rig, 3 * DAY);

        // Each request takes some turns of the event loop, so that the two sides interleave.
        let turn = 0;
        const delay = async (factor) => {
          for (let left = factor * delays[turn++ % delays.length]; left > 0; left--)
            await new Promise(setImmediate);
        };
        rig.fault = () => delay(1);
        const wanted = paths.filter((_, index) => !graph[index].old);
        const uploader = await rig.uploader();
        let uploading: Promise<unknown>;
        const startUploads = () => {
          uploading ??= Promise.all(wanted.map((path) => rig.built(uploader, path)));
        };
        let requests = 0;
        let state = "running";
        const fault = () => {
          if (requests++ === uploadAt) startUploads();
          if (killAt === null || requests <= killAt) return delay(10);
          state = "killed";
          return new Promise(() => {});
        };
        trim(rig, {}, fault)
          .then(
            () => "done",
            ({ message }) => message,
          )
          .then((end) => {
            state = end;
          });
        await rig.until(() => state !== "running", 0);
        startUploads();
        await uploading;
        await rig.until(() => uploader.reports(0)[0].waiting === 0, 5000);
        expect(["done", "killed"]).toContain(state);
        expect(rig.violations.filter((each) => !each.endsWith("provenance"))).toEqual([]);
        expect(wanted.filter((path) => !rig.has(path))).toEqual([]);
        await uploader.close();
      },
    ),
    { numRuns: Number(process.env.TRIM_RUNS ?? 30) },
  ));
