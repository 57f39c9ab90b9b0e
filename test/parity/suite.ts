import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ROOT } from "../farm/lab.ts";
import { freePort } from "../farm/process.ts";
import { CACHED, COMMANDS, MEANT } from "./commands.ts";
import { twoServers } from "./hosts.ts";

const CONF =
  "max-silent-time = 3\ntimeout = 6\nmax-build-log-size = 100000\nalways-allow-substitutes = true";
const MANUAL = readFileSync(join(ROOT, "docs/using-the-farm.md"), "utf8");

export const nameOf = (setting) =>
  Object.entries(setting)
    .map(([key, value]) => `${key}=${value}`)
    .join(" ");

/** Runs the list against both servers, and fails for each difference that the manual lacks. */
export async function compareServers(lab, setting) {
  const dead = `\nextra-substituters = http://127.0.0.1:${await freePort()}\ndownload-attempts = 1\nfallback = true`;
  const conf = CONF + (setting.substituter === "failing" ? dead : "");
  const { plain, farm, author } = await twoServers(lab, { ...setting, conf });
  const everything = author.expr(
    `[ ${Object.values(CACHED)
      .map((body) => `(${body})`)
      .join(" ")} ]`,
  );
  await author.laptop
    .run("nix", ["copy", "--to", `${author.cache}?compression=none`, ...everything])
    .ok();

  for (const [name, { when, run }] of Object.entries(COMMANDS)) {
    if (when?.(setting) === false || !name.match(process.env.PARITY ?? "")) continue;
    const [expected, actual] = await Promise.all([plain.observe(run), farm.observe(run)]);
    const said = `${name}\nThe plain host said:\n${plain.stderr.slice(-1500)}\nThe gateway said:\n${farm.stderr.slice(-1500)}`;
    const meant = MEANT[name]?.when?.(setting) === false ? undefined : MEANT[name];
    if (meant) expect.soft(MANUAL.includes(meant.manual), `the manual on ${name}`).toBe(true);
    if (meant) expect.soft(actual, said).not.toEqual(expected);
    else expect.soft(actual, said).toEqual(expected);
  }
}
