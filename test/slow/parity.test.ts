import { test } from "../farm/fixture.ts";
import { compareServers, nameOf } from "../parity/suite.ts";

// With the settings of npm test, these have every pair of values over ssh-ng://.
for (const [client, evalStore, ca, substituter] of [
  ["guest", false, true, "failing"],
  ["guest", true, false, "failing"],
  ["guest", false, false, "healthy"],
  ["ci", false, false, "failing"],
]) {
  const setting = { client, scheme: "ssh-ng", evalStore, ca, substituter };
  test(
    `the gateway answers as a plain host does, with ${nameOf(setting)}`,
    { timeout: 600_000 },
    ({ lab }) => compareServers(lab, setting),
  );
}
