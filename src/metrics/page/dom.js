/** @typedef {import("../status.ts").Status} Status */
/** @typedef {Node | string | number} Content */

/**
 * The only way that anything gets onto the page. Text stays text.
 * @param {string} tag
 * @param {{ className?: string, title?: string, style?: Partial<CSSStyleDeclaration> }} attributes
 * @param {Content[]} children
 */
function element(tag, { style, ...attributes }, ...children) {
  const node = Object.assign(document.createElement(tag), attributes);
  Object.assign(node.style, style);
  node.append(...children.map((child) => (typeof child === "number" ? String(child) : child)));
  return node;
}

/** @param {string} id */
function part(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * @param {Record<string, number>} columns headings, with their widths in percent
 * @param {Content[][]} rows
 * @param {string} whenEmpty
 */
function table(columns, rows, whenEmpty = "") {
  const most = 40;
  if (rows.length === 0) return element("p", { className: "empty" }, whenEmpty);
  /** @param {Content} content */
  const cell = (content) =>
    element(
      "td",
      { className: "clip", title: typeof content === "string" ? content : "" },
      content,
    );
  const headings = Object.entries(columns).map(([text, width]) =>
    element("th", { className: "clip", style: { width: `${width}%` } }, text),
  );
  const shown =
    rows.length > most ? [...rows.slice(0, most), [`and ${rows.length - most} more`]] : rows;
  return element(
    "table",
    {},
    element("tr", {}, ...headings),
    ...shown.map((row) => element("tr", {}, ...row.map(cell))),
  );
}

/** @param {number} ms */
function duration(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 90) return `${seconds} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** @param {string | undefined} uri */
function shortName(uri) {
  return (uri ?? "").replace(/^[\w-]+:\/\/([^@/?]*@)?/, "");
}
