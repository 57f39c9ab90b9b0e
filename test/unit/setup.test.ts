import { expect, test } from "vitest";
import { HOOK, stepsFor, whyNoHook } from "../../src/cli/commands/setup.ts";

test("a Mac is given lines for launchd, and none for systemd", () => {
  const text = JSON.stringify(stepsFor(undefined, "darwin"));
  expect(text).toContain(`<key>NIX_CONFIG</key><string>build-hook = ${HOOK}</string>`);
  expect(text).not.toMatch(/systemd|systemctl/);
});

test("only a Lix that cannot run the hook is sent to the gateway", () => {
  expect(whyNoHook({ text: "2.94.0", lix: true, minor: 94 })).toContain("gateway");
  expect(whyNoHook({ text: "2.93.3", lix: true, minor: 93 })).toBeUndefined();
});
