/**
 * @typedef {object} View
 * @property {(parameters: Record<string, string>) => void} [open] runs when the address changes
 * @property {(parameters: Record<string, string>, signal: AbortSignal) => Promise<boolean>} load
 *   fetches and shows the view, and says whether it may change again
 */

const POLL_MS = 1000;
const REQUEST_TIMEOUT_MS = 10_000;
/** A large farm's status is fetched less often, so that a page takes little of the scheduler. */
const PAUSE_PER_WORK = 5;

/** @type {Record<string, View | undefined>} */
const VIEWS = { overview: OVERVIEW, build: BUILD_VIEW, graph: GRAPH_VIEW, history: HISTORY_VIEW };

let polling = new AbortController();
/** @type {Date | undefined} */
let answeredAt;

function showAddress() {
  const { view, parameters } = currentAddress();
  const name = Object.hasOwn(VIEWS, view) ? view : "overview";
  const isSwitch = part(`${name}-view`).hidden;
  for (const each of Object.keys(VIEWS)) part(`${each}-view`).hidden = each !== name;
  for (const each of ["overview", "history"])
    part(`to-${each}`).ariaCurrent = each === name ? "page" : null;
  part("summary").hidden = name !== "overview";
  if (isSwitch && answeredAt) {
    part(`${name}-view`).focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  polling.abort();
  polling = new AbortController();
  VIEWS[name]?.open?.(parameters);
  poll(VIEWS[name] ?? OVERVIEW, polling.signal);
}

/**
 * @param {View} view
 * @param {AbortSignal} left is aborted when the address changes
 */
async function poll(view, left) {
  for (let mayChange = true; mayChange && !left.aborted; ) {
    const start = performance.now();
    try {
      const signal = AbortSignal.any([left, AbortSignal.timeout(REQUEST_TIMEOUT_MS)]);
      mayChange = await view.load(currentAddress().parameters, signal);
      answeredAt = new Date();
      showConnection(mayChange ? "live" : "", false);
    } catch {
      const since = answeredAt ? ` since ${answeredAt.toLocaleTimeString()}` : "";
      if (!left.aborted) showConnection(`no answer from the scheduler${since}`, true);
    }
    const work = Math.min(performance.now() - start, POLL_MS);
    const pause = document.hidden ? 10 * POLL_MS : Math.max(POLL_MS, PAUSE_PER_WORK * work);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/**
 * @param {string} text
 * @param {boolean} stale
 */
function showConnection(text, stale) {
  document.body.className = stale ? "stale" : "";
  update("link", text);
}

/**
 * Records what is being typed in the address, without a step for the Back button.
 * @param {UrlParameters} parameters
 */
function replaceAddress(parameters) {
  history.replaceState(null, "", addressOf(currentAddress().view, parameters));
  showAddress();
}

addEventListener("hashchange", showAddress);
showAddress();
