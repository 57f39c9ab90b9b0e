import { expect, test } from "vitest";
import { stepsFor } from "../../src/cli/commands/setup.ts";
import { HOOK } from "../../src/cli/hook-support.ts";
import { hostKind, installation } from "../../src/cli/setup/installation.ts";

const LIX = { text: "2.94.0", lix: true, minor: 94 };
const textFor = (host, version, changes) =>
  stepsFor(version, host, { ...installation(), ...changes })
    .flatMap(({ lines }) => lines)
    .join("\n");

test.each([
  ["linux", "", "linux"],
  ["linux", "/etc/NIXOS", "nixos"],
  ["darwin", "", "macos"],
  ["darwin", "/run/current-system/darwin-version", "nix-darwin"],
])("%s with the file '%s' is %s", (platform, file, kind) => {
  expect(hostKind(platform, (path) => path === file)).toBe(kind);
});

test("a Mac is given lines for launchd, in which text stays text, and none for systemd", () => {
  const text = textFor("macos", undefined, { command: ["/a <b> & c/drover"] });
  expect(text).toContain(`<key>NIX_CONFIG</key><string>build-hook = ${HOOK}</string>`);
  expect(text).toContain("<string>/a &lt;b> &amp; c/drover</string><string>serve</string>");
  expect(text).not.toMatch(/systemd|systemctl/);
});

test.each([
  ["nixos", "nixosModules"],
  ["nix-darwin", "darwinModules"],
])("%s is given its module, and no file in /etc", (host, outputs) => {
  expect(textFor(host)).toMatch(new RegExp(`${outputs}.default.*\\nservices.drover.enable = true`));
  expect(textFor(host)).not.toMatch(/\/etc|hook.enable/);
  expect(textFor(host, LIX)).toContain("hook.enable = false");
});

test("only a Lix that cannot run the hook is sent to the gateway", () => {
  expect(() => textFor("linux", LIX)).toThrow("gateway");
  expect(textFor("linux", { text: "2.93.3", lix: true, minor: 93 })).toContain(HOOK);
});

test("a package that Nix may collect goes into no unit", () => {
  const stepsOf = (isCollectable) =>
    stepsFor(undefined, "linux", { ...installation(), isCollectable });
  expect(JSON.stringify(stepsOf(false))).toContain("ExecStart");
  expect(JSON.stringify(stepsOf(true))).not.toContain("ExecStart");
  expect(JSON.stringify(stepsOf(true))).toContain("nix-env --install");
});
