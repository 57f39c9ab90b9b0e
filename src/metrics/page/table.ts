import { currentAddress, pageLink } from "./address.ts";
import { type Content, element } from "./dom.ts";

/** More rows than this would make each update slow. */
const MOST_OF_ALL = 2000;

/** The start of a long list, and a link to the rest. The address says if all are wanted. */
export function shortened<T>(items: T[], most: number): [shown: T[], more: Content] {
  const wantsAll = currentAddress().parameters.all !== undefined;
  const shown = items.slice(0, wantsAll ? MOST_OF_ALL : most);
  const more = items.length - shown.length;
  const link = pageLink(`and ${more} more`, !wantsAll && { all: 1 });
  return [shown, more > 0 ? element("p", { className: "empty" }, link) : ""];
}

/** `columns` has the headings, with their widths in percent. */
export function table(
  columns: Record<string, number>,
  rows: Content[][],
  whenEmpty = "",
  most = 40,
) {
  if (rows.length === 0) return element("p", { className: "empty" }, whenEmpty);
  const labels = Object.keys(columns);
  const cell = (content: Content, column: number) => {
    const title = content instanceof Node ? (content.textContent ?? "") : `${content}`;
    const node = element("td", { className: "clip", title }, content);
    // A narrow screen has no row of headings, and puts each before its cell.
    node.dataset.label = labels[column];
    return node;
  };
  const headings = Object.entries(columns).map(([text, width]) =>
    element("th", { className: "clip", style: { width: `${width}%` } }, text),
  );
  const [shown, more] = shortened(rows, most);
  const lines = shown.map((row) => element("tr", {}, ...row.map(cell)));
  return element("div", {}, element("table", {}, element("tr", {}, ...headings), ...lines), more);
}
