import type { Ec2Settings } from "../pool.ts";

const USUAL_MS = 5 * 60_000;
/** AWS allows a bare-metal instance 20 minutes to start, and the user data comes after that. */
const SLOW_MS = 30 * 60_000;
const METAL_TYPE = /\.metal/;
/** The families from before Nitro, whose console can lag by as much. */
const XEN_TYPE = /^(t[12]|m[1-4]|c[1-4]|r[34]|i[23]|d2|x1e?|p[23]|g3s?|h1|f1)\./;

/** Those of a pool's instance types that can take 20 minutes to become usable. */
export function slowTypes(ec2: Pick<Ec2Settings, "instanceTypes" | "hostKey">): string[] {
  return ec2.instanceTypes.filter(
    (type) => METAL_TYPE.test(type) || (ec2.hostKey === "console" && XEN_TYPE.test(type)),
  );
}

export function defaultBootTimeout(ec2: Parameters<typeof slowTypes>[0]): number {
  return slowTypes(ec2).length > 0 ? SLOW_MS : USUAL_MS;
}
