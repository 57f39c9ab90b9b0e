import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { debianTest as test } from "../farm/fixture.ts";
import { ROOT } from "../farm/lab.ts";

/** apt takes its locks with fcntl, as Perl can. The numbers are F_WRLCK and F_SETLK. */
const HOLD = `open my $file, ">", $ARGV[0] or die; my $lock = pack "s x62", 1;
  fcntl $file, 6, $lock or die; warn "locked"; sleep`;

test("set-up waits while another program holds apt's lock, and says so", async ({ lab }) => {
  const [lists, empty] = ["lists", "empty"].map((name) => join(lab.dir, name));
  for (const directory of [join(lists, "partial"), empty])
    mkdirSync(directory, { recursive: true });
  const holder = lab.client.run("perl", ["-e", HOLD, join(lists, "lock")]);
  await holder.says(/locked/);
  const settings = `Dir::State::Lists "${lists}"; Dir::Cache "${empty}"; Dir::Etc "${empty}";`;
  const update = (maxWaitMs) => {
    const script = `import { aptGet } from "${ROOT}scripts/apt.js";
      await aptGet([], ["update"], ${maxWaitMs}).catch(({ message }) => console.log(message));`;
    const env = { APT_CONFIG: lab.write("apt.conf", settings) };
    return lab.client.run("node", ["--input-type=module", "-e", script], env);
  };
  expect((await update(0).ok()).stdout).toContain("Another program is still using apt");
  const waiting = update(60_000);
  await waiting.says(/Waiting for another program/);
  await holder.destroy();
  expect((await waiting.ok()).stdout).toBe("");
});
