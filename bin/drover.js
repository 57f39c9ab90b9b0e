#!/usr/bin/env node
import { existsSync } from "node:fs";

/** Runs the sources directly where install scripts were not allowed to compile them. */
async function load(module) {
  const compiled = new URL(`../dist/bundle/${module.split("/")[1]}.js`, import.meta.url);
  if (existsSync(compiled)) return import(compiled);
  (await import("tsx/esm/api")).register({ tsconfig: false });
  return import(`../src/${module}.ts`);
}

// Nix waits for each relay to start, so a relay loads nothing else.
const [command, option, client, ...flags] = process.argv.slice(2);
if (command === "__hook") await (await load("relay/relay")).relayHook();
else if (command === "__start") await (await load("relay/relay")).startSuccessor();
else if (command === "gateway" && option === "--client" && client && !flags.includes("--help")) {
  const caller = { client, untrusted: process.argv.includes("--untrusted") };
  const nixFlags = flags.filter((flag) => flag !== "--untrusted");
  const runDrover = async (...args) => (await load("cli/main")).runForClient(...args);
  await (await load("relay/gateway-relay")).relayGateway(caller, nixFlags, runDrover);
} else await (await load("cli/main")).main();
