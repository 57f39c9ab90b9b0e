import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { ROOT, TSX } from "../farm/lab.ts";

test("a document is synced, renamed, and then its directory is synced, as are new parents", async ({
  lab,
}) => {
  const script = `const { FileDocuments } = await import("${ROOT}src/state/documents.ts");
    await new FileDocuments("${lab.dir}/new/state").write("journal", {});`;
  const trace = join(lab.dir, "trace");
  const strace = ["-f", "-y", "-o", trace, "-e", "trace=fsync,/^rename"];
  await lab.client
    .run("strace", [
      ...strace,
      process.execPath,
      "--import",
      TSX,
      "--input-type=module",
      "-e",
      script,
    ])
    .ok();
  const calls = [...readFileSync(trace, "utf8").matchAll(/fsync\(\d+<(.*?)>|rename\w*\(/g)];
  expect(calls.map(([, path = "rename"]) => path.replace(lab.dir, "."))).toEqual([
    "./new",
    ".",
    expect.stringMatching(/journal\.json$/),
    "rename",
    "./new/state",
  ]);
});
