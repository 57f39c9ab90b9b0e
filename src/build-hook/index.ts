export type { HookPublishing } from "./hook-publishing.ts";
export { CHECK_SYSTEM, HookServer } from "./hook-server.ts";
export { findNixProgram } from "./nix-programs.ts";
export { hostSystem } from "./nix-settings.ts";
export { hostStore, locateStore, realPath } from "./store-layout.ts";
