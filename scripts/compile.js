// Compiles src/ into dist/, and then joins the command's modules into a few files in dist/bundle/.
// Node takes about a quarter of a second longer to start from the hundreds of separate ones.
import { execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
try {
  execFileSync("node_modules/.bin/tsc", ["-p", "tsconfig.build.json"], { stdio: "inherit" });
} catch {
  process.exit(1);
}

// The source finds the package's files from import.meta.url, so the output is two folders deep too.
buildSync({
  entryPoints: {
    main: "dist/cli/main.js",
    "sqlite-worker": "dist/state/embedded/sqlite-worker.js",
  },
  outdir: "dist/bundle",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  packages: "external",
});
