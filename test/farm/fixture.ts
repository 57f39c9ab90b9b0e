import { join } from "node:path";
import { afterAll, test as base, beforeAll } from "vitest";
import { Lab, ROOT } from "./lab.ts";

const unpacked = (suite) => join(ROOT, `.cache/nix-${suite}/bin`);

/** Only root can mount a store read-only and then run Nix as another user. */
export const CAN_SHAPE_NIXOS = process.getuid() === 0;
if (!CAN_SHAPE_NIXOS) {
  const message = "LEFT OUT: hosts that are shaped like NixOS need root. Plain ones stand in.";
  if (process.env.CI === "true") throw new Error(message);
  process.stderr.write(`${message}\n`);
}

/** Gives each test a lab, and checks afterwards that the client's store is sound. */
function testWith(options) {
  return base.extend({
    lab: async ({ task: _ }, use) => {
      const lab = new Lab(options());
      try {
        await use(lab);
        if (!lab.parent && lab.client.list(/./).length > 0) await lab.client.verify();
      } finally {
        await lab.close();
      }
    },
  });
}

function hosts(label, options) {
  return {
    label,
    test: testWith(() => options),
    /**
     * Returns a `test` for the enclosing suite, whose labs share one client's store and one running
     * `drover serve`, as `lab.service`. That halves the cost of a test. It does not suit a test
     * that stops the scheduler, or depends on its history.
     */
    sharingService(toml = "") {
      let parent: Lab;
      beforeAll(async () => {
        parent = new Lab(options);
        parent.service = await parent.serve(toml);
      });
      afterAll(() => parent.client.verify().finally(() => parent.close()));
      return testWith(() => ({ ...options, parent }));
    },
  };
}

/** The default: hosts that are shaped like NixOS, with the newest Nix or that of `TEST_NIX`. */
export const NIXOS = hosts("NixOS", {
  nix: process.env.TEST_NIX ?? unpacked("sid"),
  nixos: CAN_SHAPE_NIXOS,
});
/** On these plain hosts, root's Nix builds without a daemon. */
export const DEBIAN = hosts("Debian's Nix", {});
export const NIX_2_26 = hosts("Nix 2.26", { nix: unpacked("trixie") });
export const NIXES = [NIXOS, DEBIAN, NIX_2_26];

export const { test, sharingService } = NIXOS;
export const debianTest = DEBIAN.test;

/** Each with the lines of ssh_config that make Drover choose it. */
export const TRANSPORTS = [
  { transport: "ssh2", sshConfig: "" },
  { transport: "OpenSSH", sshConfig: "AddressFamily inet" },
];

export const SCHEMES = ["ssh", "ssh-ng"];

/** Each Nix with each scheme, and each of those with each transport. */
export const PAIRWISE = NIXES.flatMap((nix, row) =>
  SCHEMES.map((scheme, column) => ({ ...nix, scheme, ...TRANSPORTS[(row + column) % 2] })),
);
