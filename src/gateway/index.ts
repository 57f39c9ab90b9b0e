export type { GatewaySettings, GivenOutputs } from "./gateway-deps.ts";
export { CLIENT_NAME, checkClientName, GatewayServer } from "./gateway-server.ts";
export { notPrivileged } from "./gateway-session.ts";
export { limitsOf, tightest } from "./limits.ts";
export { GatewayStore } from "./store.ts";
