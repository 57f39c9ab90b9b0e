import { parseCacheUrl } from "./cache-url.ts";
import type { ObjectStore, ObjectStoreOptions } from "./object-store.ts";

/** Loads only the back end that the URL needs. Nothing is contacted until the first request. */
export async function openObjectStore(
  url: string,
  options: ObjectStoreOptions = {},
): Promise<ObjectStore> {
  const location = parseCacheUrl(url);
  switch (location.kind) {
    case "file":
      return new (await import("./file-store.ts")).FileStore(location.directory);
    case "http":
      return new (await import("./http-store.ts")).HttpStore(location, options);
    case "s3":
      return new (await import("./s3-store.ts")).S3Store(location, options);
  }
}
