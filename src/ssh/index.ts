export { AutoTransport } from "./auto-transport.ts";
export { directTransport, findHostKey } from "./direct.ts";
export { type CommandRunner, LoginCache } from "./login-cache.ts";
export { generateHostKey, isPlainPrivateKey, publicKeyOf } from "./private-key.ts";
export { spawnChannel } from "./spawn-channel.ts";
export { sshFailureOf } from "./ssh-error.ts";
export type { Channel, Destination, Environment } from "./transport.ts";
export { canRunWebAssembly } from "./web-assembly.ts";
