import { chaos } from "../farm/chaos.ts";
import { test } from "../farm/fixture.ts";

test.for([2, 3, 4])(
  "long random graphs run once and whole, with seed %i",
  { timeout: 600_000 },
  (seed, { lab }) => chaos(lab, { seed, steps: 30 }),
);
