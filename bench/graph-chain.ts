import { figure, target, title } from "./report.ts";
import { scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const STEPS = scaled(200);
/** A plain Nix host would need over a minute for the whole chain. */
const PLAIN_STEPS = scaled(20);

export async function graphChain(lab) {
  title(`${STEPS} dependent no-op builds in a remote store`);
  const farm = await StoreFarm.start(lab);
  const names = await farm.warmUp(["drover", "plain", "local"]);
  const quick = names.filter((name) => name !== "plain");
  const times = await farm.compare(quick, `chain ${STEPS}`);
  target("Drover / local", times.drover / times.local, "<= 1.3");

  if (names.includes("drover")) {
    title("The same, with the .drv files already uploaded");
    const uploaded = await farm.alternate(["drover"], async (name) => {
      const drvPaths = await farm.instantiate(`chain ${STEPS}`);
      await farm.upload(name, drvPaths);
      return farm.build(name, drvPaths);
    });
    if (times.local) figure("Drover / local", (uploaded.drover / times.local).toFixed(2));
    const connecting = await farm.connect("drover");
    figure("connecting, which both times include", `${connecting.toFixed(2)} s`);
  }

  if (names.includes("plain")) {
    title(`A chain of only ${PLAIN_STEPS}`);
    await farm.compare(["plain"], `chain ${PLAIN_STEPS}`);
  }
}
