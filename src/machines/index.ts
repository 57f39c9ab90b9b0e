export {
  type Abilities,
  describeNeeds,
  type Machine,
  misfit,
  type Needs,
  preferred,
  type Standing,
} from "./machine.ts";
export { type MachineList, parseBuilders, type ReadFile } from "./parse-builders.ts";
export { type LocalAddress, parseStoreUri, type SshAddress, type StoreAddress, sshAddress } from "./store-address.ts";
export { readTextFile } from "./text-file.ts";
