import { createHash } from "node:crypto";

/** Shell text that gives `text` to the command word for word. Empty text needs no command. */
export function hereDocument(command: string, text: string): string {
  const end = delimiter(text);
  return text ? `${command} <<'${end}'\n${text.replace(/\n?$/, "\n")}${end}\n` : "";
}

/** A word that the text cannot contain. */
export function delimiter(text: string): string {
  return `DROVER_${createHash("sha256").update(text).digest("hex").slice(0, 24)}`;
}
