import { readFileSync } from "node:fs";
import { parseDerivation, readSingleFile, type StorePath, type WireReader } from "../nix/index.ts";
import type { Job } from "../scheduler/index.ts";
import type { NixProcess } from "./nix-process.ts";
import { readInputs } from "./protocol.ts";
import { realPath } from "./store-layout.ts";

/** Consumes what Nix sends after an `accept`, and reads the .drv that it names. */
export async function readJob(
  reader: WireReader,
  nixProcess: NixProcess,
  drvPath: StorePath,
  signal: AbortSignal,
): Promise<Job> {
  const { inputs, wantedOutputs } = await readInputs(reader);
  const derivation = parseDerivation(
    readFromDisk(nixProcess, drvPath) ?? (await readFromStore(nixProcess, drvPath, signal)),
  );
  // Without input derivations its own sources stay, since they are part of a content-addressed output's identity.
  const sent = derivation.inputDerivations.size > 0 ? { ...derivation, inputs } : derivation;
  return { inputs, wantedOutputs, derivation: sent };
}

/** This is the quick way. A binary cache has no such file, and an overlay store may keep it elsewhere. */
function readFromDisk({ layout }: NixProcess, drvPath: StorePath): Buffer | undefined {
  try {
    return readFileSync(realPath(layout, drvPath));
  } catch {
    return undefined;
  }
}

async function readFromStore(
  { home }: NixProcess,
  drvPath: StorePath,
  signal: AbortSignal,
): Promise<Buffer> {
  const files: Buffer[] = [];
  for await (const { nar } of home.export(await home.infos([drvPath], signal), signal))
    files.push(await readSingleFile(nar));
  return Buffer.concat(files);
}
