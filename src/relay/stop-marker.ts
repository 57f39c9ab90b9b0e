import { statSync, utimesSync, writeFileSync } from "node:fs";

// An empty file beside the gateway's socket. Its modification time is when a stopping scheduler was
// last there, which tells a relay that finds no socket whether to expect a successor.

export function writeStopMarker(gatewaySocket: string, now: number): void {
  const path = markerPath(gatewaySocket);
  writeFileSync(path, "");
  utimesSync(path, now / 1000, now / 1000);
}

/** Returns its time, or nothing if no scheduler has ever stopped there. */
export function readStopMarker(gatewaySocket: string): number | undefined {
  try {
    return statSync(markerPath(gatewaySocket)).mtimeMs;
  } catch {
    return undefined;
  }
}

function markerPath(gatewaySocket: string): string {
  return `${gatewaySocket}.stopped`;
}
