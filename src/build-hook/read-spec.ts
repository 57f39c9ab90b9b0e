import { readFileSync } from "node:fs";
import {
  parseDerivation,
  readPaths,
  readSingleFile,
  type StorePath,
  type WireReader,
} from "../nix/index.ts";
import type { BuildSpec } from "../scheduler/index.ts";
import type { NixProcess } from "./nix-process.ts";
import type { Offer } from "./protocol.ts";
import { realPath } from "./store-layout.ts";

/** Consumes what Nix sends after an `accept`, and reads the .drv of the offer. */
export async function readSpec(
  reader: WireReader,
  nix: NixProcess,
  { drvPath, needs }: Offer,
  signal: AbortSignal,
): Promise<BuildSpec> {
  const inputs = await readPaths(reader);
  const wantedOutputs = await reader.texts();
  const file = readFromDisk(nix, drvPath) ?? (await readFromStore(nix, drvPath, signal));
  const { inputDerivations, ...basic } = parseDerivation(file);
  // Without input derivations its own sources stay, since they are part of the identity of a
  // content-addressed output.
  const derivation = inputDerivations.size > 0 ? { ...basic, inputs } : basic;
  const { limits, substitute } = nix.settings;
  const client = nix.client.name;
  const origin = "hook";
  return { drvPath, derivation, inputs, wantedOutputs, needs, limits, substitute, client, origin };
}

/** The quick way. A binary cache has no such file, and an overlay store may keep it elsewhere. */
function readFromDisk({ layout }: NixProcess, drvPath: StorePath): Buffer | undefined {
  try {
    return readFileSync(realPath(layout, drvPath));
  } catch {
    return undefined;
  }
}

async function readFromStore(
  { store }: NixProcess,
  drvPath: StorePath,
  signal: AbortSignal,
): Promise<Buffer> {
  const files: Buffer[] = [];
  const infos = await store.infos([drvPath], signal);
  for await (const { nar } of store.export(infos, signal)) files.push(await readSingleFile(nar));
  return Buffer.concat(files);
}
