import fc from "fast-check";
import { expect, test } from "vitest";
import { RequestPacer } from "../../src/daemon/request-pacer.ts";
import { parseCommandLine } from "../../src/gateway/commands/answer-command.ts";
import { optionsOf, parseNixArguments } from "../../src/gateway/commands/nix-flags.ts";
import { droverArguments, splitCommandLine } from "../../src/relay/client-command.ts";
import { SteppedClock } from "../stepped-clock.ts";

const options = (line) => optionsOf(parseNixArguments(splitCommandLine(line)));

test.for([
  ["nix-daemon --stdio --store /x", undefined],
  ["nix-daemon -k --stdio", true],
  ["nix-daemon --option keep-going true --stdio", true],
  ["nix-daemon --keep-going --no-keep-going --stdio", false],
])("in %s, keepGoing is %s", ([line, keepGoing]) => {
  expect(options(line).keepGoing).toBe(keepGoing);
});

test("a bad line is refused with its cause", () => {
  expect(() => options("nix-daemon --timeout soon")).toThrow('--timeout is "soon"');
  expect(() => options("nix-daemon --option timeout")).toThrow("lacks its value");
  expect(() => options("log 'x")).toThrow("inside a quotation");
  expect(() => options("x".repeat(70_000))).toThrow("can have 65536 bytes");
});

test("a wrapper is skipped, but not another program", () => {
  const programOf = (line) => parseCommandLine(splitCommandLine(line)).program;
  expect(programOf(`/bin/sh -c 'exec env -i "$@"' sh /run/bin/nix-store -r x`)).toBe("nix-store");
  expect(["xargs nix build", "sh -c 'nix build'", ""].map(programOf)).toEqual(Array(3).fill());
});

test("no line leads to a command of drover that is not for clients", () => {
  const word = fc.oneof(
    fc.constantFrom("drover", "nix", "log", "serve", "x.drv", "pin"),
    fc.string(),
  );
  fc.assert(
    fc.property(fc.array(word), (words) => {
      expect([undefined, "log", "pin"]).toContain(droverArguments(words)?.[0]);
    }),
  );
});

test("a client that floods requests is paced and bounded, and holds up no other", async () => {
  const clock = new SteppedClock(0);
  const pacer = new RequestPacer(clock);
  const answered = [];
  const ask = (client) =>
    pacer.run(client, () => clock.sleep(100).then(() => void answered.push(client)));
  const refused = [];
  for (let count = 0; count < 150; count++) ask("flood").catch((error) => refused.push(error));
  await clock.step(0);
  void ask("other");
  for (let ms = 0; ms < 1000; ms += 50) await clock.step(50);
  expect(answered).toEqual(["flood", "other", "flood"]);
  expect(refused.length).toBeGreaterThanOrEqual(49);
});
