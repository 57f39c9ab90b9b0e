export type Content = Node | string | number;

interface Attributes {
  readonly className?: string;
  readonly title?: string;
  readonly href?: string;
  readonly tabIndex?: number;
  readonly style?: Partial<CSSStyleDeclaration>;
}

/** The only way that anything gets onto the page. Text stays text. */
export function element(tag: string, { style, ...attributes }: Attributes, ...children: Content[]) {
  const node = Object.assign(document.createElement(tag), attributes);
  Object.assign(node.style, style);
  node.append(...children.map((child) => (typeof child === "number" ? String(child) : child)));
  return node;
}

export function part(id: string) {
  return document.getElementById(id) as HTMLInputElement;
}

/**
 * Gives a part of the page new content, and keeps the nodes that are still right. So the focus, a
 * selection and what a screen reader is reading outlast an update.
 */
export function update(id: string, ...children: Content[]) {
  const focused = document.activeElement;
  const target = focused?.getAttribute("href");
  const text = focused?.textContent;
  updateChildren(part(id), element("div", {}, ...children));
  const moved = !focused?.isConnected || focused.textContent !== text;
  // The focus stays with a link whose row has moved, and never passes to the next in its place.
  if (!target || !moved) return;
  const same = [...part(id).querySelectorAll("a")].find((a) => a.getAttribute("href") === target);
  (same ?? part(id).closest("main"))?.focus({ preventScroll: true });
}

function updateChildren(shown: Element, wanted: Element) {
  const oldNodes = [...shown.childNodes];
  const newNodes = [...wanted.childNodes];
  for (const [index, node] of newNodes.entries()) {
    const old = oldNodes[index];
    if (!old) shown.append(node);
    else if (old.isEqualNode(node)) continue;
    else if (
      old instanceof HTMLElement &&
      node instanceof HTMLElement &&
      old.tagName === node.tagName
    )
      updateElement(old, node);
    else old.replaceWith(node);
  }
  for (const old of oldNodes.slice(newNodes.length)) old.remove();
}

function updateElement(shown: HTMLElement, wanted: HTMLElement) {
  // Every bar of a timeline moves, and new ones cost less than changed ones.
  if (wanted.classList.contains("track")) {
    shown.replaceWith(wanted);
    return;
  }
  for (const name of shown.getAttributeNames())
    if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of Array.from(wanted.attributes)) {
    if (shown.getAttribute(name) === value) continue;
    // The content security policy refuses a style that is set as an attribute.
    if (name === "style") shown.style.cssText = value;
    else shown.setAttribute(name, value);
  }
  updateChildren(shown, wanted);
}

export function duration(ms: number) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 90) return `${seconds} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function shortName(uri: string | undefined) {
  return (uri ?? "").replace(/^[\w-]+:\/\/([^@/?]*@)?/, "");
}

export function byteSize(bytes: number) {
  return bytes < 2 ** 20 ? `${Math.ceil(bytes / 1024)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}
