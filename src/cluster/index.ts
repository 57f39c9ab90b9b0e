export { Cluster, type ClusterRole } from "./cluster.ts";
export { SharedSlots } from "./shared-slots.ts";
