export type { Checkpoint, Notes } from "./checkpoint.ts";
export { CLIENT_COMMANDS, commandWordsOf, TRANSFER_COMMAND } from "./client-command.ts";
export type { DialRequest } from "./dial.ts";
export { dial } from "./dial.ts";
export { Frame, PROTOCOL, writeData, writeFrame } from "./frames.ts";
export { dialGateway, type GatewayCaller, noGatewayError, relayGateway } from "./gateway-relay.ts";
export { CLIENT_REQUEST, type Hello, UNTRUSTED_GATEWAY } from "./hello.ts";
export { parseResumePoint, type ResumePoint } from "./hook-transcript.ts";
export { listen, prepareSocketPath } from "./listen.ts";
export {
  defaultConfigPath,
  gatewaySocketPath,
  PACKAGE_DIR,
  SYSTEM_SOCKET,
  socketPath,
  stateDir,
  VERSION,
} from "./paths.ts";
export type { RelayConnection } from "./relay-connection.ts";
export { dialOrStart } from "./self-start.ts";
export { writeStopMarker } from "./stop-marker.ts";
