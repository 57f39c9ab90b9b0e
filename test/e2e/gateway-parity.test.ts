// `npm run test:slow` runs the other combinations. PARITY=PATTERN picks commands by name.
import { test } from "../farm/fixture.ts";
import { compareServers, nameOf } from "../parity/suite.ts";

for (const setting of [
  { client: "ci", scheme: "ssh-ng", evalStore: true, ca: true, substituter: "healthy" },
  { client: "ci", scheme: "ssh", evalStore: false, ca: false, substituter: "healthy" },
])
  test(
    `the gateway answers as a plain host does, with ${nameOf(setting)}`,
    { timeout: 400_000 },
    ({ lab }) => compareServers(lab, setting),
  );
