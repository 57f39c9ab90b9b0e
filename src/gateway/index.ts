export { CLIENT_NAME, GatewayDoor } from "./door.ts";
export { GatewayStore } from "./store.ts";
