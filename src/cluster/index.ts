export { Cluster, type ClusterRole } from "./cluster.ts";
