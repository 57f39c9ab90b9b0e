export type { GatewaySettings, GivenOutputs } from "./gateway-deps.ts";
export { CLIENT_NAME, GatewayServer } from "./gateway-server.ts";
export { limitsOf, tightest } from "./limits.ts";
export { GatewayStore } from "./store.ts";
