// A view's whole state is in the URL's fragment, such as "#/history?name=openssl", so that any
// view can be shared, and works under any prefix of a proxy.

/** @typedef {Record<string, string | number | null | undefined>} UrlParameters */

function currentAddress() {
  const [, view, query] = /^#?\/?(\w*)\??(.*)$/s.exec(location.hash) ?? [];
  return { view: view || "overview", parameters: Object.fromEntries(new URLSearchParams(query)) };
}

/** @param {UrlParameters} parameters */
function queryOf(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => (value ?? "") !== "");
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  return given.length > 0 ? `?${query}`.replaceAll("%2F", "/") : "";
}

/**
 * @param {string} view
 * @param {UrlParameters} parameters
 */
function addressOf(view, parameters) {
  return `#/${view === "overview" ? "" : view}${queryOf(parameters)}`;
}

/**
 * A link to the present view with some parameters changed, or plain text if it would lead nowhere.
 * @param {string} text
 * @param {UrlParameters | false} changes
 */
function pageLink(text, changes) {
  const { view, parameters } = currentAddress();
  if (!changes) return element("span", { className: "faint" }, text);
  return element("a", { href: addressOf(view, { ...parameters, ...changes }) }, text);
}

/**
 * Without `finishedAt` it leads to the build that is running, or else to the latest.
 * @param {{ drvPath: string, name: string }} build
 * @param {number} [finishedAt]
 */
function buildLink({ drvPath, name }, finishedAt) {
  return element("a", { href: addressOf("build", { drv: drvPath, until: finishedAt }) }, name);
}

/**
 * Returns nothing if the scheduler does not have what was asked for.
 * @template T
 * @param {string} route
 * @param {UrlParameters} parameters
 * @param {AbortSignal} signal
 * @returns {Promise<T | undefined>}
 */
async function fetchJson(route, parameters, signal) {
  const response = await fetch(route + queryOf(parameters), { signal });
  if (response.status === 404 || response.status === 400) return undefined;
  if (!response.ok) throw new Error(`the scheduler answered ${response.status}`);
  return response.json();
}
