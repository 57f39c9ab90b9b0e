// Checks the rules that Biome has no rule for: which folders may import which, that nothing imports
// itself by way of other files, that only src/time reads the clock, and the length of lines.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";

const MAX_COLUMNS = 100;
const IMPORT = /(?:^(?:import|export) (type )?[^;]*?from |import\()"(\.[^"]*)"/gm;
const CLOCK_READ = /\bDate\.now\b|new Date\(\)|\bperformance\.now\b/;
/** The page runs in a browser, whose time is the reader's. */
const MAY_READ_CLOCK = /^(time|metrics\/page)\//;

const table = readFileSync("docs/architecture.md", "utf8");
const rows = table.matchAll(/^\| `src\/([\w-]+)\/` \|.*\| (.*) \|$/gm);
const rules = new Map([...rows].map(([, folder, cell]) => [folder, cell]));
const sources = readdirSync("src", { recursive: true }).filter((file) => file.endsWith(".ts"));
const textOf = (file) => readFileSync(join("src", file), "utf8");
const imports = new Map(
  sources.map((file) => [
    file,
    [...textOf(file).matchAll(IMPORT)].map(([, typeOnly, specifier]) => ({
      typeOnly,
      target: join(dirname(file), specifier),
    })),
  ]),
);

/** A cell such as "`nix`; types of `scheduler`" or "all but `cli`". */
function mayImport(rule, folder, typeOnly) {
  const [values, types = ""] = rule.split("types of");
  const names = (text) => text.includes(`\`${folder}\``);
  if (folder === "time") return true;
  if (rule.startsWith("all")) return !names(rule);
  return names(values) || (typeOnly && names(types));
}

function* importProblems(file) {
  const [folder] = file.split(sep);
  const rule = rules.get(folder);
  if (rule === undefined) return yield `src/${folder}/ is not in docs/architecture.md`;
  for (const { typeOnly, target } of imports.get(file)) {
    const [other, ...rest] = target.split(sep);
    if (other === folder) continue;
    if (!mayImport(rule, other, typeOnly)) yield `src/${file} may not import from ${other}/`;
    else if (rest.join("/") !== "index.ts") yield `src/${file} must import ${other}/index.ts`;
  }
}

function* lineProblems(file) {
  for (const [index, line] of textOf(file).split("\n").entries()) {
    const place = `src/${file}:${index + 1}`;
    if (line.length > MAX_COLUMNS) yield `${place} is longer than ${MAX_COLUMNS} columns`;
    if (CLOCK_READ.test(line) && !MAY_READ_CLOCK.test(file)) yield `${place} must use a Clock`;
  }
}

/** Imports of types count too, since a reader has to follow them just the same. */
function* circles(file, path, finished) {
  if (finished.has(file)) return;
  if (path.includes(file)) {
    return yield `import circle: ${[...path.slice(path.indexOf(file)), file].join(" -> ")}`;
  }
  for (const { target } of imports.get(file) ?? [])
    yield* circles(target, [...path, file], finished);
  finished.add(file);
}

const finished = new Set();
const problems = new Set(
  sources.flatMap((file) => [
    ...importProblems(file),
    ...lineProblems(file),
    ...circles(file, [], finished),
  ]),
);
for (const problem of problems) console.error(problem);
process.exitCode = problems.size > 0 ? 1 : 0;
