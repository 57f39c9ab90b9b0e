// Compiles src/ into a few files in dist/bundle/. Node takes about a quarter of a second longer to
// start from hundreds of separate modules. It needs no development dependency, so that it also runs
// when Drover is installed from git.
import { rmSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });

// The source finds the package's files from import.meta.url, so the output is two folders deep too.
const options = {
  outdir: "dist/bundle",
  bundle: true,
  format: "esm",
  platform: "node",
  target: "node20.12",
  packages: "external",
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
