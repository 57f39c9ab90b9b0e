export type { AffectedBuild } from "./build-control.ts";
export { Components } from "./components.ts";
export {
  type Answer,
  type Argument,
  ask,
  askAsClient,
  isAskingAsClient,
  rootsSchedulerHint,
} from "./control.ts";
export { Daemon } from "./daemon.ts";
export { gatewayStoreLocation } from "./gateway.ts";
export {
  askNixSettings,
  localSystem,
  type NixVersion,
  nixBuilders,
  nixSettings,
  nixVersion,
  ownNix,
  readBuilders,
} from "./installed-nix.ts";
export { log } from "./log.ts";
export { paceCollections } from "./memory.ts";
export { type Requests, requestsOf } from "./requests.ts";
export { startProblems } from "./start-problems.ts";
export { trim } from "./trims.ts";
