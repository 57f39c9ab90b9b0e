export { CLIENT_NAME, GatewayServer } from "./gateway-server.ts";
export { GatewayStore } from "./store.ts";
