import { expect, test } from "vitest";
import { UploadSharing } from "../../src/scheduler/builders/upload-sharing.ts";
import { SteppedClock } from "../stepped-clock.ts";

const clock = new SteppedClock();

/** Joins and claims. `claimed` is unset while it has to wait. */
function claim(sharing, paths, signal = new AbortController().signal) {
  const uploader = sharing.join();
  uploader
    .claim(
      paths.map((path) => ({ path })),
      signal,
    )
    .then(
      (claimed) => Object.assign(uploader, { claimed: claimed.map(({ path }) => path) }),
      (reason) => Object.assign(uploader, { claimed: reason }),
    );
  return uploader;
}

test("a path that another build is sending is waited for, and not sent again", async () => {
  const sharing = new UploadSharing();
  const [first, second, unrelated] = [["a"], ["a", "b"], ["c"]].map((paths) =>
    claim(sharing, paths),
  );
  await clock.step();
  expect([first.claimed, second.claimed, unrelated.claimed]).toEqual([["a"], undefined, ["c"]]);
  first.arrived("a");
  await clock.step();
  expect(second.claimed).toEqual(["b"]);
});

test("when a sender gives up, exactly one of those waiting takes over", async () => {
  const sharing = new UploadSharing();
  const [first, ...others] = [1, 2, 3].map(() => claim(sharing, ["a"]));
  first.leave();
  await clock.step();
  expect(others.map(({ claimed }) => claimed)).toEqual([["a"], undefined]);
});

test("an output that the machine is building is not sent meanwhile, and a wait can be cancelled", async () => {
  const sharing = new UploadSharing();
  const reservation = sharing.reserve(["out"]);
  const controller = new AbortController();
  const [waiting, cancelled] = [
    claim(sharing, ["out"]),
    claim(sharing, ["out"], controller.signal),
  ];
  controller.abort("cancelled");
  await clock.step();
  expect([waiting.claimed, cancelled.claimed]).toEqual([undefined, "cancelled"]);
  reservation.leave();
  await clock.step();
  expect(waiting.claimed).toEqual(["out"]);
});
