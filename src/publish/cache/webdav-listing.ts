import { StringDecoder } from "node:string_decoder";
import type { ListedObject } from "./object-store.ts";

/** One entry is a few hundred bytes. */
const MAX_PENDING_CHARS = 1024 * 1024;
const ENTRY_END = /<\/(?:[\w.-]+:)?response\s*>/;
const ENTITIES: Readonly<Record<string, string>> = {
  amp: "&",
  lt: "<",
  gt: ">",
  quot: '"',
  apos: "'",
};

/** Reads the answer to a PROPFIND of `folder`, which is at `url`, as it arrives. */
export async function* readListing(
  body: AsyncIterable<Buffer>,
  url: URL,
  folder: string,
): AsyncGenerator<ListedObject> {
  const decoder = new StringDecoder();
  let pending = "";
  for await (const chunk of body) {
    const entries = (pending + decoder.write(chunk)).split(ENTRY_END);
    pending = entries.pop() as string;
    if (pending.length > MAX_PENDING_CHARS) throw new Error("the listing is not WebDAV's");
    for (const entry of entries) yield* readEntry(entry, url, folder);
  }
  if (!/<\/(?:[\w.-]+:)?multistatus\s*>\s*$/.test(pending))
    throw new Error("the listing was cut short");
}

function readEntry(xml: string, url: URL, folder: string): ListedObject[] {
  const text = (name: string): string =>
    new RegExp(`<(?:[\\w.-]+:)?${name}(?:\\s[^>]*)?>([^<]*)`).exec(xml)?.[1]?.trim() ?? "";
  const href = text("href").replace(/&(\w+);/g, (entity, name) => ENTITIES[name] ?? entity);
  const pathOf = (of: URL): string => decodeURIComponent(of.pathname).replace(/\/+$/, "");
  // A proxy may have changed the start of the path, so only its last part is taken.
  const path = pathOf(new URL(href.replaceAll("?", "%3F"), url));
  const isFolder = /<(?:[\w.-]+:)?collection[\s/>]/.test(xml);
  if (isFolder && (path === pathOf(url) || `${path}/`.endsWith(`/${folder || "\0"}`))) return [];
  const modifiedAt = Date.parse(text("getlastmodified"));
  if (!isFolder && Number.isNaN(modifiedAt)) throw new Error(`the listing has no time for ${path}`);
  // Copied, since a part of a string keeps the whole in memory.
  const key = Buffer.from(
    folder + path.slice(path.lastIndexOf("/") + 1) + (isFolder ? "/" : ""),
  ).toString();
  return [{ key, size: Number(text("getcontentlength")), modifiedAt }];
}
