export { AutoTransport } from "./auto-transport.ts";
export { directTransport, findHostKey, generateHostKey } from "./direct.ts";
export { isPlainPrivateKey } from "./resolve-login.ts";
export { spawnChannel } from "./spawn-channel.ts";
export type { Channel, Destination, Environment, Transport } from "./transport.ts";
