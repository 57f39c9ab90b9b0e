#!/usr/bin/env node
import { existsSync } from "node:fs";

/** Runs the sources directly where install scripts were not allowed to compile them. */
async function load(module) {
  const compiled = new URL(`../dist/${module}.js`, import.meta.url);
  if (existsSync(compiled)) return import(compiled);
  (await import("tsx/esm/api")).register({ tsconfig: false });
  return import(`../src/${module}.ts`);
}

// Nix waits for each relay to start, so a relay loads nothing else.
if (process.argv[2] === "__hook") await (await load("relay/relay")).relayHook();
else await (await load("cli/main")).main();
