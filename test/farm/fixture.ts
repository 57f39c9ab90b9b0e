import { join } from "node:path";
import { test as base } from "vitest";
import { Lab, ROOT } from "./lab.ts";

/** Gives each test a lab, and checks afterwards that the client's store is sound. */
function testWith(options = {}) {
  return base.extend({
    lab: async ({ task: _ }, use) => {
      const lab = new Lab(options);
      try {
        await use(lab);
        await lab.client.verify();
      } finally {
        await lab.close();
      }
    },
  });
}

export const test = testWith();

const NIX_2_26 = join(ROOT, ".cache/nix-trixie/bin");

/** The installed Nix, or that of `TEST_NIX`, and a recent one. */
export const NIXES = [
  { label: "the default Nix", test },
  { label: "Nix 2.26", test: testWith({ nix: NIX_2_26 }) },
];

/** Each with the lines of ssh_config that make Drover choose it. */
export const TRANSPORTS = [
  { transport: "ssh2", sshConfig: "" },
  { transport: "OpenSSH", sshConfig: "AddressFamily inet" },
];

export const SCHEMES = ["ssh", "ssh-ng"];
