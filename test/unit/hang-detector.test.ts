import { expect, test } from "vitest";
import { HangDetector } from "../../src/scheduler/executor/hang-detector.ts";
import { parseLockHolder } from "../../src/scheduler/executor/lock-holder.ts";

const LIMIT = 30_000;
const RUNNING = { owner: "this-build", stopped: false, isDaemon: false, wakeups: 0 };
const NOBODY = { owner: "nobody", nixIsIdle: false };

/** The verdict after each of the observations, which are 15 s apart. */
function verdicts(detector, holders, suspectsLock = false) {
  return holders.map((holder, index) => {
    detector.inspected(5000 + index * 15_000, holder, suspectsLock);
    return detector.hang(5000 + index * 15_000);
  });
}
const overServe = () => new HangDetector(0, LIMIT, false);

test.for([
  ["a silent build that holds its lock", [RUNNING, RUNNING, RUNNING, RUNNING], undefined],
  ["a builder that cannot be inspected", [undefined, undefined, undefined, undefined], undefined],
  ["a Nix whose locks cannot be seen", [NOBODY, NOBODY, NOBODY, NOBODY], undefined],
  [
    "a Nix that was stopped for a moment",
    [RUNNING, { ...RUNNING, stopped: true }, RUNNING, RUNNING],
    undefined,
  ],
  [
    "a Nix that stays stopped",
    [RUNNING, { ...RUNNING, stopped: true }, { ...RUNNING, stopped: true }],
    "nix",
  ],
  ["a build that has ended without an answer", [RUNNING, NOBODY, NOBODY, NOBODY], "nix"],
  ["a request that Nix never took up", Array(3).fill({ ...NOBODY, nixIsIdle: true }), "nix"],
  ["a lock of another process", Array(3).fill({ owner: "another-process" }), "lock"],
])("%s", ([, holders, expected]) => {
  expect(verdicts(overServe(), holders)).toEqual([
    ...holders.slice(1).map(() => undefined),
    expected,
  ]);
});

test("a suspected lock counts only until the build says something", () => {
  const [silent, talking] = [overServe(), overServe()];
  talking.heard(1000, true);
  const blind = [undefined, undefined, undefined];
  expect([silent, talking].map((detector) => verdicts(detector, blind, true).at(-1))).toEqual([
    "lock",
    undefined,
  ]);
});

const stat = (pid, state, parent, startTick) =>
  `${pid} (a (name)) ${state} ${parent} ${"0 ".repeat(17)}${startTick} 0 0`;
const inspection = (...processes) =>
  [
    `now ${stat(9, "R", 1, 10_000)}`,
    "  77 /nix/store/x.lock",
    "flock 5 12",
    "flock 6 77",
    ...processes,
  ].join("\n");

test.for([
  [
    "younger than the session",
    [stat(6, "S", 1, 9000), stat(7, "S", 6, 9600)],
    { ...RUNNING, isDaemon: true },
  ],
  [
    "our own Nix, stopped",
    ["/proc/6/cmdline", stat(6, "T", 1, 9000)],
    { ...RUNNING, stopped: true },
  ],
  ["hidden from the user", [], undefined],
  ["older than the session", [stat(6, "S", 1, 7000)], { owner: "another-process" }],
  [
    "building since before the request",
    [stat(6, "S", 1, 9000), stat(7, "S", 6, 9100)],
    { owner: "another-process" },
  ],
])("a lock's holder that is %s", ([, processes, expected]) => {
  expect(parseLockHolder(inspection(...processes), { sessionMs: 20_000, requestMs: 5000 })).toEqual(
    expected,
  );
});

test.for([
  ["nobody", "/client", { ...NOBODY, nixIsIdle: true }],
  ["another process", "/builder", { owner: "another-process" }],
])("in a chroot store, a lock of the same name may be held by %s", ([, root, expected]) => {
  const files = [
    "/proc/3/fd:",
    "l 4 -> /builder/nix/var/nix/temproots/3",
    "/proc/6/fd:",
    `l 4 -> ${root}/nix/store/x.lock`,
    stat(6, "S", 1, 9000),
  ];
  expect(parseLockHolder(inspection(...files), { sessionMs: 20_000, requestMs: 5000 })).toEqual(
    expected,
  );
});
