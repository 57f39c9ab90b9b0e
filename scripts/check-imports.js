// Checks that each folder of src/ imports only from the folders that docs/architecture.md allows, through their index.ts.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";

const folders = readdirSync("src");
const rows = readFileSync("docs/architecture.md", "utf8").matchAll(
  /^\| `src\/([\w-]+)\/` \|.*\| (.*) \|$/gm,
);
const allowed = new Map([...rows].map(([, folder, cell]) => [folder, cell]));

function* problemsIn(file) {
  const [folder] = file.split(sep);
  const rule = allowed.get(folder);
  if (rule === undefined) return yield `src/${folder}/ is not in docs/architecture.md`;
  const imports = readFileSync(join("src", file), "utf8").matchAll(
    /(?:^(?:import|export) (type )?[^;]*?from |import\()"(\.[^"]*)"/gm,
  );
  for (const [, typeOnly, specifier] of imports) {
    const [target, ...rest] = join(dirname(file), specifier).split(sep);
    if (target === folder || target === "time") continue;
    const permitted =
      rule === "all" ||
      (rule.includes(`\`${target}\``) && (typeOnly || !rule.startsWith("types of")));
    if (!permitted || !folders.includes(target)) yield `src/${file} may not import from ${target}/`;
    else if (rest.join("/") !== "index.ts")
      yield `src/${file} must import ${target}/ through its index.ts`;
  }
}

const sources = readdirSync("src", { recursive: true }).filter((file) => file.endsWith(".ts"));
const problems = new Set(sources.flatMap((file) => [...problemsIn(file)]));
for (const problem of problems) console.error(problem);
process.exitCode = problems.size > 0 ? 1 : 0;
