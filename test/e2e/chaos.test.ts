import { chaos } from "../farm/chaos.ts";
import { test } from "../farm/fixture.ts";

test(
  "random graphs run once and whole, while links and schedulers fail",
  { timeout: 180_000 },
  ({ lab }) => chaos(lab, { seed: 1, steps: 6 }),
);
