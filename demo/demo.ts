import { Lab } from "../test/farm/lab.ts";
import { publishAndVerify } from "./cache.ts";
import { buildOnAFarm } from "./farm.ts";
import { growAndShrink } from "./pool.ts";

const lab = new Lab();
for (const signal of ["SIGINT", "SIGTERM"])
  process.once(signal, () => lab.close().finally(() => process.exit(130)));
try {
  await buildOnAFarm(lab);
  await publishAndVerify(lab);
  await growAndShrink(lab);
} finally {
  await lab.close();
  console.log("\nThe builders and their stores are gone again.");
}
