// These only parse. User data formats disks and holds a power-off, so it runs only in test/slow.
import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { nixSettingsSchema } from "../../src/config/nix-settings.ts";
import { composeUserData } from "../../src/provisioner/index.ts";

const compose = (parts) =>
  composeUserData({ deadManTimeout: 0, bootTimeout: 1000, sshUser: "root", ...parts });
const ec2 = { instanceStorage: true, storeSnapshot: "snap-1" };

describe("nixSettings", () => {
  test("become the text of nix.conf", () => {
    expect(nixSettingsSchema.parse({ cores: 0, http2: false, a: ["x", "y"], b: [] })).toEqual({
      cores: "0",
      http2: "false",
      a: "x y",
      b: "",
    });
  });

  test.each([
    [{ minFree: 1 }, "name of a Nix setting"],
    [{ "a = b": 1 }, "name of a Nix setting"],
    [{ include: "/etc/passwd" }, "name of a Nix setting"],
    [{ cores: "1\nsandbox = false" }, "one line"],
    [{ substituters: ["https://a/#b"] }, "comment"],
    [{ "sandbox-paths": ["/a b"] }, "one word"],
    [{ cores: 1.5 }, "whole number"],
    [{ cores: { a: 1 } }, "whole number"],
  ])("%j is refused", (settings, cause) => {
    const [issue] = nixSettingsSchema.safeParse(settings).error.issues;
    expect(issue.path).toEqual(Object.keys(settings));
    expect(issue.message).toContain(cause);
  });

  test("are written with sizes in bytes, and with additions after what they add to", () => {
    const nixSettings = { "extra-substituters": "b", substituters: "a", "min-free": "10G" };
    expect(compose({ nixSettings, ec2 })).toMatch(
      /\nsubstituters = a\nmin-free = 10737418240\nextra-substituters = b\n.*local\?root=/s,
    );
  });

  test("that are accepted stand word for word on one line of a quoted here-document", () => {
    const unit = fc.constantFrom(..."a $`'\"\\|;&()<\n\r\t#é");
    const property = fc.property(fc.string({ unit }), (value) => {
      const { data: nixSettings } = nixSettingsSchema.safeParse({ name: value });
      fc.pre(nixSettings !== undefined);
      const [, , line] = /drover\.conf <<'(\w+)'\n(.*)\n\1\n/.exec(compose({ nixSettings }));
      expect(line).toBe(`name = ${value}`);
    });
    fc.assert(property, { seed: 1 });
  });

  test("that are not ASCII are encoded for cloud-init", () => {
    expect(compose({ own: "#cloud-config", nixSettings: { name: "é" } })).toContain(
      'text/x-shellscript; charset="utf-8"\nContent-Transfer-Encoding: base64',
    );
  });
});

test.each([undefined, "# a comment", "#!/bin/sh\ntrue", "{ }"])(
  "the set-up is valid shell without a bar, and comes between the timer and %j",
  (own) => {
    const text = compose({ own, ec2, nixSettings: { cores: "1" }, deadManTimeout: 1000 });
    const [, , setup] = /drover-setup <<'(\w+)'\n(.*?)\n\1\n/s.exec(text);
    execFileSync("bash", ["-n"], { input: text });
    execFileSync("sh", ["-n"], { input: setup });
    expect(text).not.toContain("|");
    expect(text.slice(0, text.indexOf(setup))).toContain("systemd-run");
    expect(text.slice(text.indexOf(setup) + setup.length)).toContain(own ?? "per-boot");
  },
);

test("a pool that sets none of the keys gets no set-up", () => {
  const unset = { nixSettings: {}, ec2: { instanceStorage: false } };
  expect(compose(unset)).toBeUndefined();
  expect(compose({ ...unset, own: "{ }", deadManTimeout: 1000 })).not.toContain("setup");
});
