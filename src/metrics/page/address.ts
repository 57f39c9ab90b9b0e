// A view's whole state is in the URL's fragment, such as "#/history?name=openssl", so that any
// view can be shared, and works under any prefix of a proxy.

import { element } from "./dom.ts";

export type UrlParameters = Record<string, string | number | null | undefined>;

/** What an address leads to. */
export interface View {
  /** Runs when the address changes. */
  open(parameters: Record<string, string>): void;
  /** Fetches and shows the view, and says whether it may change again. */
  load(parameters: Record<string, string>, signal: AbortSignal): Promise<boolean>;
}

/** Opens the view of the present address, which the browser does only after a navigation. */
export function reopenView() {
  dispatchEvent(new Event("hashchange"));
}

export function currentAddress() {
  const [, view, query] = /^#?\/?(\w*)\??(.*)$/s.exec(location.hash) ?? [];
  return { view: view || "overview", parameters: Object.fromEntries(new URLSearchParams(query)) };
}

export function queryOf(parameters: UrlParameters) {
  const given = Object.entries(parameters).filter(([, value]) => (value ?? "") !== "");
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  return given.length > 0 ? `?${query}`.replaceAll("%2F", "/") : "";
}

export function addressOf(view: string, parameters: UrlParameters) {
  return `#/${view === "overview" ? "" : view}${queryOf(parameters)}`;
}

/**
 * A link to the present view with some parameters changed, or plain text if it would lead nowhere.
 */
export function pageLink(text: string, changes: UrlParameters | false) {
  const { view, parameters } = currentAddress();
  if (!changes) return element("span", { className: "faint" }, text);
  return element("a", { href: addressOf(view, { ...parameters, ...changes }) }, text);
}

/** Without `finishedAt` it leads to the build that is running, or else to the latest. */
export function buildLink(
  { drvPath, name }: { drvPath: string; name: string },
  finishedAt?: number,
) {
  return element("a", { href: addressOf("build", { drv: drvPath, until: finishedAt }) }, name);
}

export function graphLink({ id, name }: { id: number; name: string }) {
  return element("a", { href: addressOf("graph", { id }) }, name);
}

/** Returns nothing if the scheduler does not have what was asked for. */
export async function fetchJson<T>(
  route: string,
  parameters: UrlParameters,
  signal: AbortSignal,
): Promise<T | undefined> {
  const response = await fetch(route + queryOf(parameters), { signal });
  if (response.status === 404 || response.status === 400) return undefined;
  if (!response.ok) throw new Error(`the scheduler answered ${response.status}`);
  return (await response.json()) as T;
}
