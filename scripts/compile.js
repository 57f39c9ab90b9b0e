// Compiles src/ into a few files in dist/bundle/. Node takes about a quarter of a second longer to
// start from hundreds of separate modules. It needs no development dependency, so that it also runs
// when Drover is installed from git.
import { copyFileSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });

/** Bundled CommonJS calls `require` for Node's own modules. */
const REQUIRE = `import { createRequire as requireFrom } from "node:module";
const require = requireFrom(import.meta.url);`;

// The source finds the package's files from import.meta.url, so the output is two folders deep too.
const options = {
  outdir: "dist/bundle",
  bundle: true,
  format: "esm",
  platform: "node",
  target: "node20.12",
  // Node parses all of it at each start. Names stay, for stack traces.
  minifyWhitespace: true,
  // These have native code or WebAssembly, or are CommonJS. Others load faster from the bundle.
  external: ["@aws-sdk/*", "esbuild", "node-sqlite3-wasm", "pg", "prom-client", "ssh2"],
  banner: { js: REQUIRE },
  tsconfigRaw: { compilerOptions: { verbatimModuleSyntax: true } },
};
buildSync({ ...options, entryPoints: ["src/cli/main.ts"], splitting: true });
// Nix waits for each relay to start, so each of these is one file with nothing else in it.
buildSync({
  ...options,
  entryPoints: {
    relay: "src/relay/relay.ts",
    "gateway-relay": "src/relay/gateway-relay.ts",
    "sqlite-worker": "src/state/embedded/sqlite-worker.ts",
  },
});

// src/metrics/page.ts reads these files, and has the same options for when they are missing.
buildSync({
  entryPoints: ["src/metrics/page/main.ts"],
  outdir: "dist/bundle/page",
  bundle: true,
  minifyWhitespace: true,
  tsconfigRaw: { compilerOptions: { alwaysStrict: true } },
});
for (const name of ["index.html", "page.css"])
  copyFileSync(`src/metrics/page/${name}`, `dist/bundle/page/${name}`);
