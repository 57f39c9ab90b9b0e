import type { Needs } from "../machines/index.ts";
import { readPath, type StorePath, WireError, type WireReader } from "../nix/index.ts";

export interface Offer {
  readonly drvPath: StorePath;
  readonly needs: Needs;
  /** Whether Nix has a local slot free. It says nothing about systems or features. */
  readonly amWilling: boolean;
}

export type OfferReply = "accept" | "decline" | "decline-permanently" | "postpone";

/** Consumes what Nix sends once, before its first offer. */
export async function readSettings(reader: WireReader): Promise<Map<string, string>> {
  const settings = new Map<string, string>();
  while (await reader.bool()) settings.set(await reader.text(), await reader.text());
  return settings;
}

export async function readOffer(reader: WireReader): Promise<Offer> {
  if ((await reader.text()) !== "try") throw new WireError("expected an offer from Nix");
  const amWilling = await reader.bool();
  const system = await reader.text();
  const drvPath = await readPath(reader);
  return { drvPath, amWilling, needs: { system, features: await reader.texts() } };
}
