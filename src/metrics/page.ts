import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** scripts/compile.js puts a folder of this name beside the compiled code too. */
const pathOf = (name: string): string => fileURLToPath(new URL(`page/${name}`, import.meta.url));
const read = (name: string): string => readFileSync(pathOf(name), "utf8");

let script: string | undefined;

/** Where the sources run uncompiled, this bundles them as scripts/compile.js would. */
async function loadScript(): Promise<string> {
  if (existsSync(pathOf("main.js"))) return read("main.js");
  const { build } = await import("esbuild");
  const { outputFiles } = await build({
    entryPoints: [pathOf("main.ts")],
    bundle: true,
    minifyWhitespace: true,
    tsconfigRaw: { compilerOptions: { alwaysStrict: true } },
    write: false,
  });
  return outputFiles.map(({ text }) => text).join("");
}

/**
 * The status page as one document, with a content security policy that allows only its own code.
 */
export async function statusPage(): Promise<{ html: string; policy: string }> {
  script ??= await loadScript();
  const style = read("page.css");
  const hash = (text: string): string =>
    `'sha256-${createHash("sha256").update(text).digest("base64")}'`;
  return {
    html: read("index.html")
      .replace("</head>", () => `<style>${style}</style></head>`)
      .replace("</body>", () => `<script>${script}</script></body>`),
    policy:
      `default-src 'none'; connect-src 'self'; img-src data:; style-src ${hash(style)}; ` +
      `script-src ${hash(script)}; form-action 'none'; base-uri 'none'`,
  };
}
