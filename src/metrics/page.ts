import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";

const SCRIPTS = [
  ...["dom.js", "address.js", "timeline.js", "graphs.js", "rebuilds.js", "overview.js"],
  ...["log-view.js", "build-view.js", "graph-view.js", "history-view.js", "main.js"],
];

/** The compiler leaves these files where they are, so the path works from `dist` too. */
const read = (name: string): string =>
  readFileSync(new URL(`../../src/metrics/page/${name}`, import.meta.url), "utf8");

/**
 * The status page as one document, with a content security policy that allows only its own code.
 */
export function statusPage(): { html: string; policy: string } {
  const [style, script] = [read("page.css"), `"use strict";\n${SCRIPTS.map(read).join("\n")}`];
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
