export { Cluster, type Member } from "./cluster.ts";
