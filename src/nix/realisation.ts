// A realisation says where one output of a derivation ended up. Its id is `DERIVATION!OUTPUT`. Up
// to Nix 2.34 the derivation is given as `sha256:` and its hash modulo, and from 2.35 as the path
// of its resolved .drv.
import * as z from "zod";
import { baseNameOf, parseStorePath, type StorePath } from "./store-path.ts";
import { WireError } from "./wire/read.ts";

export interface Realisation {
  readonly path: StorePath;
  readonly signatures: readonly string[];
}

const realisationJson = z.object({
  id: z.string().default(""),
  outPath: z.string(),
  signatures: z.array(z.string()).default([]),
});

/** `drvPath` is absent if the id has a hash. */
export function splitRealisationId(id: string): { drvPath?: StorePath; output: string } {
  const at = id.indexOf("!");
  const drvPath = id.startsWith("/") ? parseStorePath(id.slice(0, at)) : undefined;
  return { drvPath, output: id.slice(at + 1) };
}

export function parseRealisation(json: string, storeDir: string): Realisation & { id: string } {
  try {
    const { id, outPath, signatures } = realisationJson.parse(JSON.parse(json));
    return { id, path: parseStorePath(`${storeDir}/${outPath}`), signatures };
  } catch {
    throw new WireError("malformed realisation");
  }
}

/** The JSON that a binary cache holds. With a hash in the id, it is also what goes on the wire. */
export function encodeRealisation(id: string, { path, signatures }: Realisation): string {
  const value = { outPath: baseNameOf(path), signatures };
  const { drvPath } = splitRealisationId(id);
  return JSON.stringify(drvPath ? value : { id, ...value, dependentRealisations: {} });
}

/** The text that is signed. Nix sorts its keys. */
export function realisationFingerprint(id: string, path: StorePath): string {
  const { drvPath, output: outputName } = splitRealisationId(id);
  const outPath = baseNameOf(path);
  return JSON.stringify(
    drvPath
      ? { key: { drvPath: baseNameOf(drvPath), outputName }, value: { outPath } }
      : { dependentRealisations: {}, id, outPath },
  );
}

/** Where a binary cache keeps it. */
export function realisationKey(id: string): string {
  const { drvPath, output } = splitRealisationId(id);
  return drvPath ? `build-trace-v2/${baseNameOf(drvPath)}/${output}.doi` : `realisations/${id}.doi`;
}
