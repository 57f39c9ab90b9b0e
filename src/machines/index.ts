export {
  type Capabilities,
  describeNeeds,
  type Machine,
  mismatchReason,
  type Needs,
  preferred,
  type Standing,
} from "./machine.ts";
export { type MachineList, parseBuilders } from "./parse-builders.ts";
export { parseStoreUri, type SshAddress, sshAddress } from "./store-address.ts";
export { pastedCharacterHint, readTextFile } from "./text-file.ts";
