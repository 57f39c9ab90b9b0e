// The page holds one excerpt of a log, so a log of any size costs the same. The address says which:
// the one `from` an offset, the one up `to` an offset, or else the end, which is followed.

import type { BuildDetails } from "../../scheduler/index.ts";
import type { LogExcerpt } from "../log-routes.ts";
import { currentAddress, pageLink, queryOf, reopenView, type UrlParameters } from "./address.ts";
import { byteSize, element, part, update } from "./dom.ts";

/** While a log is followed, its oldest text is dropped once the page has more bytes than this. */
const MOST_FOLLOWED_BYTES = 512 * 1024;
/** An excerpt may end this many bytes early, so as not to end inside a character or a code. */
const MOST_HELD_BACK = 64;
const TOKEN_KEY = "drover-log-token";

/** Consecutive excerpts, one for each node of the log's element. */
let shownExcerpts: Omit<LogExcerpt, "text">[] = [];

export function clearLog() {
  shownExcerpts = [];
  for (const id of ["log", "log-notice", "log-position"]) update(id);
  part("token-form").hidden = true;
}

function fetchWithToken(url: string, signal?: AbortSignal) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers(token ? { authorization: `Bearer ${token}` } : {});
  return fetch(url, { signal, headers });
}

function isScrolledToEnd() {
  const log = part("log");
  return log.scrollHeight - log.scrollTop - log.clientHeight < 20;
}

/** Returns the reason if there is nothing to show. */
async function fetchExcerpt(
  parameters: UrlParameters,
  signal: AbortSignal,
): Promise<LogExcerpt | string> {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const response = await fetchWithToken(`log.json${queryOf(parameters)}`, signal);
  const form = part("token-form");
  const isRefusedAnew = form.hidden && response.status === 401;
  form.hidden = response.status !== 401;
  if (isRefusedAnew && token) part("token").focus();
  if (response.ok) return (await response.json()) as LogExcerpt;
  if (response.status === 404) return "This scheduler keeps no log of it.";
  if (response.status === 401 && token) return "That is not the token.";
  return response.status === 500 ? "Its log cannot be read." : response.text();
}

/** Says whether the log may grow. */
export async function loadLog(
  { drvPath: drv, spans, state }: BuildDetails,
  { from, to }: Record<string, string>,
  signal: AbortSignal,
) {
  const startedAt = spans[0]?.start;
  const follows = from === undefined && to === undefined;
  const last = follows ? shownExcerpts.at(-1) : undefined;
  // New text could push out what is being read.
  if (last && !isScrolledToEnd()) {
    if (!last.finished) update("log-position", "Scroll to the end to follow it again");
    return !last.finished;
  }
  const request = { drv, startedAt, from: last?.end ?? from, to };
  let excerpt = state === "waiting" ? "It has not started." : await fetchExcerpt(request, signal);
  // A log that has run ahead of the page is taken up again at its end.
  if (last && typeof excerpt !== "string" && excerpt.size - excerpt.end > MOST_HELD_BACK)
    excerpt = await fetchExcerpt({ drv, startedAt }, signal);
  signal.throwIfAborted();
  if (last && !isScrolledToEnd()) return true;
  if (typeof excerpt === "string") {
    for (const id of ["log", "log-position", "log-pages"]) update(id);
    shownExcerpts = [];
    update("log-notice", excerpt);
    return false;
  }
  const isOther = startedAt !== undefined && excerpt.startedAt !== startedAt;
  const other = `the build of ${new Date(excerpt.startedAt).toLocaleString()}`;
  const emptiness = excerpt.size === 0 ? "It has printed nothing." : "";
  update(
    "log-notice",
    isOther ? `One log is kept of each derivation, here of ${other}.` : emptiness,
  );
  showExcerpt(excerpt, from === undefined);
  showLogPages(drv, excerpt);
  return !excerpt.finished;
}

/** Appends an excerpt that continues the last one, and otherwise replaces what is shown. */
function showExcerpt({ text, ...excerpt }: LogExcerpt, showsEnd: boolean) {
  const log = part("log");
  const [first] = shownExcerpts;
  const last = shownExcerpts.at(-1);
  const isSameLog = last?.startedAt === excerpt.startedAt;
  if (isSameLog && last.end === excerpt.end) return;
  const top = first ? log.scrollTop : 0;
  if (!isSameLog || last.end !== excerpt.start) {
    log.replaceChildren();
    shownExcerpts = [];
  }
  log.append(text);
  shownExcerpts.push(excerpt);
  while (excerpt.end - (shownExcerpts[0]?.start ?? excerpt.end) > MOST_FOLLOWED_BYTES) {
    shownExcerpts.shift();
    log.firstChild?.remove();
  }
  log.scrollTop = showsEnd ? log.scrollHeight : top;
}

function showLogPages(drvPath: string, { end, size, finished }: LogExcerpt) {
  const start = shownExcerpts[0]?.start ?? 0;
  const { from, to } = currentAddress().parameters;
  const isWhole = start === 0 && size - end <= MOST_HELD_BACK;
  const isAtEnd = from === undefined && to === undefined;
  const whole = `log/${encodeURIComponent(drvPath.replace(/^.*\//, ""))}`;
  update(
    "log-position",
    isWhole ? "" : `${byteSize(start)} to ${byteSize(end)} of ${byteSize(size)}`,
  );
  update(
    "log-pages",
    pageLink("Start", start > 0 && { from: 0, to: "" }),
    pageLink("Earlier", start > 0 && { from: "", to: start }),
    pageLink("Later", !isAtEnd && end < size && { from: end, to: "" }),
    pageLink(finished ? "End" : "Follow", !isAtEnd && { from: "", to: "" }),
    finished ? element("a", { href: whole }, "Plain text") : "",
  );
}

// A link cannot send the token, and the browser would ask for a password.
part("log-pages").addEventListener("click", async (event) => {
  const href = (event.target as Element).getAttribute("href");
  if (!href?.startsWith("log/") || !sessionStorage.getItem(TOKEN_KEY)) return;
  event.preventDefault();
  const text = await (await fetchWithToken(href)).blob();
  location.assign(URL.createObjectURL(text.slice(0, text.size, "text/plain;charset=utf-8")));
});

part("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold other characters, and no token has them.
  sessionStorage.setItem(
    TOKEN_KEY,
    part("token")
      .value.trim()
      .replace(/[^!-~]/g, "?"),
  );
  part("token").value = "";
  reopenView();
  part("build-view").focus({ preventScroll: true });
});
