import { currentAddress, type View } from "./address.ts";
import { BUILD_VIEW } from "./build-view.ts";
import { part, update } from "./dom.ts";
import { GRAPH_VIEW } from "./graph-view.ts";
import { HISTORY_VIEW } from "./history-view.ts";
import { OVERVIEW } from "./overview.ts";

const POLL_MS = 1000;
const REQUEST_TIMEOUT_MS = 10_000;
/** A large farm's status is fetched less often, so that a page takes little of the scheduler. */
const PAUSE_PER_WORK = 5;

const VIEWS: Record<string, View | undefined> = {
  overview: OVERVIEW,
  build: BUILD_VIEW,
  graph: GRAPH_VIEW,
  history: HISTORY_VIEW,
};

let polling = new AbortController();
let answeredAt: Date | undefined;

/** What the browser keeps with an address, for its Back button. */
interface Place {
  readonly scrollY: number;
  readonly focusedLink: string | null;
}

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
  VIEWS[name]?.open(parameters);
  poll(VIEWS[name] ?? OVERVIEW, polling.signal);
}

/** `left` is aborted when the address changes. */
async function poll(view: View, left: AbortSignal) {
  for (let mayChange = true, first = true; mayChange && !left.aborted; first = false) {
    const start = performance.now();
    try {
      const signal = AbortSignal.any([left, AbortSignal.timeout(REQUEST_TIMEOUT_MS)]);
      // An update could change text that someone is about to copy.
      if (!first && getSelection()?.isCollapsed === false)
        showConnection("paused while text is selected", false);
      else {
        mayChange = await view.load(currentAddress().parameters, signal);
        answeredAt = new Date();
        showConnection(mayChange ? "live" : "", false);
      }
      if (first && history.state) returnTo(history.state);
    } catch {
      const since = answeredAt ? ` since ${answeredAt.toLocaleTimeString()}` : "";
      if (!left.aborted) showConnection(`no answer from the scheduler${since}`, true);
    }
    const work = Math.min(performance.now() - start, POLL_MS);
    const pause = document.hidden ? 10 * POLL_MS : Math.max(POLL_MS, PAUSE_PER_WORK * work);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

function returnTo({ scrollY, focusedLink }: Place) {
  const links = [...document.querySelectorAll<HTMLElement>("main:not([hidden]) a")];
  links.find((link) => link.getAttribute("href") === focusedLink)?.focus({ preventScroll: true });
  scrollTo(0, scrollY);
}

function showConnection(text: string, stale: boolean) {
  document.body.className = stale ? "stale" : "";
  update("link", text);
}

addEventListener("click", ({ target }) => {
  const focusedLink = target instanceof Element && target.closest("a")?.getAttribute("href");
  if (focusedLink) history.replaceState({ scrollY, focusedLink } satisfies Place, "");
});
addEventListener("hashchange", showAddress);
showAddress();
