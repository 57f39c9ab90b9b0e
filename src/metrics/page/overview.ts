import type { Status } from "../status.ts";
import {
  addressOf,
  buildLink,
  currentAddress,
  fetchJson,
  pageLink,
  reopenView,
  type View,
} from "./address.ts";
import { duration, element, part, shortName, update } from "./dom.ts";
import { showGraphs } from "./graphs.ts";
import { showRebuilds } from "./rebuilds.ts";
import { shortened, table } from "./table.ts";
import {
  attemptsByMachine,
  type MachineStatus,
  machineRow,
  overview,
  PHASE_NAMES,
  stateName,
  track,
} from "./timeline.ts";

/** With more machines than this, each gets a single line. */
const DENSE_FROM = 16;
const MACHINES_PER_PAGE = 100;
const MOST_ALERTS = 5;
const MOST_QUEUED = 10;
const DEFAULT_WINDOW = "300";

let latest: Status | undefined;

function showSummary({ machines, queue, recent, version }: Status) {
  const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);
  const usable = machines.filter(({ state }) => state === "up" || state === "untried");
  const slots = sum(
    machines.map((machine) => (usable.includes(machine) ? machine.slots : machine.load)),
  );
  const busy = sum(machines.map(({ load }) => load));
  const waiting = sum(queue.map(({ queued, postponed }) => queued + postponed));
  const built = recent.filter(({ result }) => result === "built").length;
  const figures = {
    "slots busy": `${busy} / ${slots}`,
    waiting,
    "longest wait": duration(
      1000 * Math.max(0, ...queue.map(({ oldestWaitSeconds }) => oldestWaitSeconds)),
    ),
    "machines available": `${usable.length} / ${machines.length}`,
    [`built in ${part("window").querySelector(":checked")?.textContent}`]: built,
  };
  update(
    "summary",
    ...Object.entries(figures).map(([label, value]) =>
      element("div", {}, element("b", {}, value), label),
    ),
  );
  part("link").title = `version ${version}`;
  document.title = busy + waiting > 0 ? `${busy} building, ${waiting} waiting · Drover` : "Drover";
}

function showAlerts({ machines, pools, problems }: Status) {
  const alerts = [
    ...problems.map(({ message }) => message),
    ...pools.flatMap(({ name, problem }) =>
      problem ? `Pool ${name} cannot launch: ${problem}` : [],
    ),
    ...machines.flatMap(({ uri, state, reason }) =>
      state === "benched" ? `${shortName(uri)} is down: ${reason}` : [],
    ),
    ...machines.flatMap(({ uri, overloads = [] }) =>
      overloads.map(({ message }) => `${shortName(uri)} is used last: ${message}`),
    ),
  ];
  const [shown, more] = shortened(alerts, MOST_ALERTS);
  update(
    "alerts",
    ...shown.map((text) => element("li", { className: "clip", title: text }, text)),
    ...(more ? [element("li", {}, more)] : []),
  );
}

function showMachines(status: Status) {
  const period = { from: status.time - 1000 * Number(part("window").value), to: status.time };
  const attempts = attemptsByMachine(status);
  const wanted = part("filter").value.trim().toLowerCase();
  const rank = ({ state, uri }: MachineStatus) =>
    state === "benched" ? 0 : state === "drained" ? 1 : attempts.has(uri) ? 2 : 3;
  const machines = status.machines.filter(({ uri, systems, features, state }) =>
    [uri, systems, features, stateName(state)].join(" ").toLowerCase().includes(wanted),
  );
  const dense = machines.length > DENSE_FROM;
  if (dense) machines.sort((a, b) => rank(a) - rank(b));
  const height = dense ? 18 : Math.max(40, 400 / machines.length);
  const lastPage = Math.max(1, Math.ceil(machines.length / MACHINES_PER_PAGE));
  const page = Math.min(
    lastPage,
    Math.max(1, Math.floor(Number(currentAddress().parameters.page)) || 1),
  );
  const first = (page - 1) * MACHINES_PER_PAGE;
  const rows = machines
    .slice(first, first + MACHINES_PER_PAGE)
    .map((machine) => machineRow(machine, track(attempts.get(machine.uri) ?? [], period, height)));
  const nothing = wanted
    ? "No machine matches."
    : "No machines yet. They appear with the first build, or from the configuration.";
  update("overview", ...overview(status, period));
  const pages = [
    pageLink("Previous", page > 1 && { page: page - 1 }),
    `${first + 1} to ${first + rows.length} of ${machines.length}`,
    pageLink("Next", page < lastPage && { page: page + 1 }),
  ];
  update("machine-pages", ...(lastPage > 1 ? pages : []));
  part("machines").className = dense ? "dense" : "";
  update("machines", ...(rows.length > 0 ? rows : [element("p", { className: "empty" }, nothing)]));
}

function showBuilds({ builds, recent, queue, clients, time }: Status) {
  const running = builds
    .filter(({ phase }) => phase !== "queue")
    .map((build) => {
      const { machine, client, phase, since, progress, attempts } = build;
      const meter = progress
        ? [
            Object.assign(element("progress", {}), {
              max: progress.total || 1,
              value: progress.done,
            }),
          ]
        : [];
      const doing = element(
        "span",
        {},
        ...meter,
        PHASE_NAMES[phase],
        attempts > 1 ? `, attempt ${attempts}` : "",
      );
      return [buildLink(build), shortName(machine), client, doing, duration(time - since)];
    });
  update(
    "running",
    table(
      { Build: 27, Machine: 25, Client: 12, Phase: 26, For: 10 },
      running,
      "Nothing is running.",
    ),
  );

  const kinds = queue.map(({ system, features, queued, postponed, oldestWaitSeconds }) => [
    [system, ...features].join(" · "),
    queued + postponed,
    duration(1000 * oldestWaitSeconds),
  ]);
  update("queue", table({ Needs: 56, Waiting: 22, Longest: 22 }, kinds, "Nothing is waiting."));
  const waiting = builds
    .filter(({ phase }) => phase === "queue")
    .sort((a, b) => Number(b.bumped) - Number(a.bumped) || a.since - b.since)
    .map((build) => [
      buildLink(build),
      build.client,
      build.bumped ? "bumped" : duration(time - build.since),
    ]);
  const columns = { Build: 56, Client: 22, For: 22 };
  update("queued", waiting.length > 0 ? table(columns, waiting, "", MOST_QUEUED) : "");
  const shares = clients.map(({ name, shares, queued, running }) => [
    name,
    shares,
    queued,
    running,
  ]);
  const shared = clients.some(({ name }) => name !== "local");
  update(
    "clients",
    shared ? table({ Client: 36, Shares: 20, Waiting: 22, Running: 22 }, shares) : "",
  );

  const failures = recent
    .filter(({ result }) => result !== "built" && result !== "cancelled")
    .reverse();
  const rows = failures.map(({ drvPath, name, result, message, spans }) => [
    buildLink({ drvPath, name }, spans.at(-1)?.end),
    element("span", { className: result }, result),
    `${duration(time - (spans.at(-1)?.end ?? time))} ago`,
    message,
  ]);
  part("failures-section").hidden = failures.length === 0;
  update("failures", table({ Build: 18, Result: 8, When: 9, Reason: 65 }, rows));
}

function showPools({ pools, time }: Status) {
  part("pools-section").hidden = pools.length === 0;
  const blocks = pools.map(({ name, wanted, maxMachines, instances }) => {
    const rows = instances.map(({ id, type, spot, state, since, note }) => [
      id ?? "no id yet",
      `${type ?? ""}${spot ? " spot" : ""}`,
      element("span", { className: state, title: note ?? "" }, state),
      duration(time - since),
    ]);
    const size = element(
      "span",
      { className: "faint" },
      ` has ${instances.length}, wants ${wanted}, at most ${maxMachines}`,
    );
    return element(
      "div",
      { className: "pool" },
      element("b", {}, name),
      size,
      table({ Instance: 36, Type: 28, State: 21, For: 15 }, rows),
    );
  });
  update("pools", ...blocks);
}

function render() {
  if (!latest) return;
  for (const show of [showSummary, showAlerts, showGraphs, showMachines, showBuilds, showPools])
    show(latest);
  showRebuilds(latest);
}

export const OVERVIEW: View = {
  open({ filter = "", window = DEFAULT_WINDOW }) {
    part("filter").value = filter;
    part("window").value = window;
    part("window").value ||= DEFAULT_WINDOW;
    render();
  },
  async load(_, signal) {
    latest = await fetchJson<Status>("status.json", { window: part("window").value }, signal);
    render();
    return true;
  },
};

for (const id of ["filter", "window"])
  part(id).addEventListener("input", () => {
    const window = part("window").value;
    const parameters = {
      filter: part("filter").value,
      window: window === DEFAULT_WINDOW ? "" : window,
    };
    // What is being typed goes into the address without a step for the Back button.
    history.replaceState(null, "", addressOf("overview", parameters));
    reopenView();
  });
