export { type CacheLocation, CacheUrlError, parseCacheUrl } from "./cache/cache-url.ts";
export { CacheRefusal, type ObjectBody, type ObjectStore } from "./cache/object-store.ts";
export { openObjectStore } from "./cache/open-object-store.ts";
