import { figure, target, title } from "./report.ts";
import { scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const STEPS = scaled(40);
const ROUND_TRIP_MS = 50;

/** The stores are near the builder. The stock hook runs on the client, and so is far from it. */
export async function farClient(lab) {
  title(`${STEPS} dependent no-op builds, with the client ${ROUND_TRIP_MS} ms from the farm`);
  const farm = await StoreFarm.start(lab, { clientRoundTripMs: ROUND_TRIP_MS });
  const names = await farm.warmUp(["drover", "plain", "stock"]);
  const times = await farm.compare(names, `chain ${STEPS}`);
  target("stock / Drover", times.stock / times.drover, ">= 20");
  if (names.includes("drover"))
    figure("of Drover's time, connecting", `${(await farm.connect("drover")).toFixed(2)} s`);
}
