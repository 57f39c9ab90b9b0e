import { readRequiredTextFile } from "./text-file.ts";

/** Reads a bearer token. No error quotes the file, whose content is a secret. */
export function readTokenFile(path: string): string {
  const token = readRequiredTextFile(path).trim();
  if (!/^[!-~]+$/.test(token))
    throw new Error("it must hold just a token: one word of printable ASCII");
  return token;
}
