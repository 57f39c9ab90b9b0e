import { DROVER } from "../farm/lab.ts";

/** Starts `nix build` with the gateway as its store. For "localhost", Nix runs no ssh. */
export function buildThroughGateway(lab, expression) {
  const program = lab.script("gateway-of-ci", `exec ${DROVER} gateway --client ci "$@"`);
  const stores = ["--store", `ssh-ng://localhost?remote-program=${program}`];
  stores.push("--eval-store", lab.client.store);
  const flags = ["--no-link", "--json", "--impure", "--expr", expression];
  return lab.client.run("nix", ["build", ...stores, ...flags], lab.places);
}
