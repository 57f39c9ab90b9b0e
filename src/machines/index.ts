export { isKeyBlob } from "./key-warnings.ts";
export { spellingDistance } from "./known-names.ts";
export {
  type Capabilities,
  describeNeeds,
  type LoadAndSpeed,
  type Machine,
  mismatchReason,
  type Needs,
  preferred,
} from "./machine.ts";
export { type MachineList, parseBuilders } from "./parse-builders.ts";
export { parseStoreUri, type SshAddress, sshAddress } from "./store-address.ts";
export {
  decodeText,
  pastedCharacterHint,
  readRequiredTextFile,
  readTextFile,
} from "./text-file.ts";
export { parseToken } from "./token.ts";
