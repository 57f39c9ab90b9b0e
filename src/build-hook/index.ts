export { HookDoor } from "./door.ts";
export { hostSystem } from "./nix-settings.ts";
