export { CHECK_SYSTEM, HookDoor } from "./door.ts";
export { hostSystem } from "./nix-settings.ts";
export { hostStateDir, locateStore, realPath } from "./store-layout.ts";
