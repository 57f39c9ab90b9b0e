import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { composeUserData } from "../../src/provisioner/index.ts";

// These tests only parse and evaluate. User data holds a power-off, and is never run.

const compose = (own, extra) =>
  composeUserData({ own, deadManTimeout: 900_000, bootTimeout: 1000, sshUser: "root", ...extra });
const hostKey = { private: "-----BEGIN\nsecret\n-----END\n", public: "ssh-ed25519 AAAA" };

/** Evaluates the configuration.nix that the user data would write. */
function evaluate(text, expression) {
  const [, , module] = /configuration\.nix\) <<'(\w+)'\n([\s\S]*?)\n\1\n/.exec(text);
  const query = `let m = (${module}) { modulesPath = "/modules"; }; in ${expression}`;
  const flags = ["--store", "dummy://", "--eval", "--strict", "--json", "-E", query];
  return JSON.parse(execFileSync("nix-instantiate", flags));
}

test("a NixOS configuration is built after the timer has started, with its channels and the Amazon module", () => {
  const own =
    '### https://example.org/channel nixos\n{ ... }: { networking.hostName = "mine"; } # no amazon-image';
  const text = compose(own, { hostKey });
  execFileSync("bash", ["-n"], { input: text });
  expect(text).toMatch(
    /^#!.*systemd-run.*\nhttps:\S+ nixos\n.*nix-channel --update.*nixos-rebuild switch/s,
  );
  expect(
    evaluate(
      text,
      "map (i: if builtins.isFunction i then (i { }).networking.hostName else i) m.imports",
    ),
  ).toEqual(["/modules/virtualisation/amazon-image.nix", "mine"]);
  expect(text.split("\n").filter((line) => line.includes("|"))).toHaveLength(1);
});

test("the Amazon module is not imported a second time", () => {
  const text = compose(
    "{ imports = [ <nixpkgs/nixos/modules/virtualisation/amazon-image.nix> ]; }",
  );
  expect(evaluate(text, "builtins.length m.imports")).toBe(1);
});

test("Nix is set up before the rebuild, and by a service on later boots, also with no timer", () => {
  const text = compose("{ }", { deadManTimeout: 0, nixSettings: { cores: "2" } });
  expect(text).toMatch(/\ncores = 2\n.*\n\/bin\/sh \/var\/lib\/drover-setup\n.*nixos-rebuild/s);
  expect(evaluate(text, "m.systemd.services")).toEqual({
    "drover-setup": {
      wantedBy: ["multi-user.target"],
      serviceConfig: { Type: "oneshot" },
      script: "/bin/sh /var/lib/drover-setup",
    },
  });
});
