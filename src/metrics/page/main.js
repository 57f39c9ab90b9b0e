const POLL_MS = 1000;
/** With more machines than this, each gets a single line. */
const DENSE_FROM = 16;
const MOST_ALERTS = 5;

/** @type {Status | undefined} */
let latest;

/** @param {Status} status */
function showSummary({ machines, queue, recent }) {
  /** @param {number[]} numbers */
  const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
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
  part("summary").replaceChildren(
    ...Object.entries(figures).map(([label, value]) =>
      element("div", {}, element("b", {}, value), label),
    ),
  );
  document.title = busy + waiting > 0 ? `${busy} building, ${waiting} waiting · Drover` : "Drover";
}

/** @param {Status} status */
function showAlerts({ machines, pools, problems }) {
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
  if (alerts.length > MOST_ALERTS)
    alerts.splice(MOST_ALERTS - 1, alerts.length, `and ${alerts.length - MOST_ALERTS + 1} more`);
  part("alerts").replaceChildren(
    ...alerts.map((text) => element("li", { className: "clip", title: text }, text)),
  );
}

/** @param {Status} status */
function showMachines(status) {
  const period = { from: status.time - 1000 * Number(part("window").value), to: status.time };
  const attempts = attemptsByMachine(status);
  const wanted = part("filter").value.trim().toLowerCase();
  /** @param {Status["machines"][number]} machine */
  const rank = ({ state, uri }) =>
    state === "benched" ? 0 : state === "drained" ? 1 : attempts.has(uri) ? 2 : 3;
  const machines = status.machines.filter(({ uri, systems, features, state }) =>
    [uri, systems, features, state].join(" ").toLowerCase().includes(wanted),
  );
  const dense = machines.length > DENSE_FROM;
  if (dense) machines.sort((a, b) => rank(a) - rank(b));
  const height = dense ? 18 : Math.max(40, 400 / machines.length);
  const rows = machines.map((machine) =>
    machineRow(machine, track(attempts.get(machine.uri) ?? [], period, height)),
  );
  const nothing = wanted
    ? "No machine matches."
    : "No machines yet. They appear with the first build, or from the configuration.";
  part("overview").replaceChildren(...overview(status, period));
  part("machines").className = dense ? "dense" : "";
  part("machines").replaceChildren(
    ...(rows.length > 0 ? rows : [element("p", { className: "empty" }, nothing)]),
  );
}

/** @param {Status} status */
function showBuilds({ builds, recent, queue, clients, time }) {
  const running = builds
    .filter(({ phase }) => phase !== "queue")
    .map(({ name, machine, client, phase, since, progress, attempts }) => {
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
      return [name, shortName(machine), client, doing, duration(time - since)];
    });
  part("running").replaceChildren(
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
  part("queue").replaceChildren(
    table({ Needs: 56, Waiting: 22, Longest: 22 }, kinds, "Nothing is waiting."),
  );
  const shares = clients.map(({ name, shares, queued, running }) => [
    name,
    shares,
    queued,
    running,
  ]);
  const shared = clients.some(({ name }) => name !== "local");
  part("clients").replaceChildren(
    shared ? table({ Client: 36, Shares: 20, Waiting: 22, Running: 22 }, shares) : "",
  );

  const failures = recent
    .filter(({ result }) => result !== "built" && result !== "cancelled")
    .reverse();
  const rows = failures.map(({ name, result, message, spans }) => [
    name,
    element("span", { className: result }, result),
    `${duration(time - (spans.at(-1)?.end ?? time))} ago`,
    message,
  ]);
  part("failures-section").hidden = failures.length === 0;
  part("failures").replaceChildren(table({ Build: 18, Result: 8, When: 9, Reason: 65 }, rows));
}

/** @param {Status} status */
function showPools({ pools, time }) {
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
  part("pools").replaceChildren(...blocks);
}

function render() {
  if (!latest) return;
  for (const show of [showSummary, showAlerts, showGraphs, showMachines, showBuilds, showPools])
    show(latest);
  showRebuilds(latest);
}

async function poll() {
  try {
    const response = await fetch(`status.json?window=${part("window").value}`, {
      signal: AbortSignal.timeout(10 * POLL_MS),
    });
    latest = await response.json();
    document.body.className = "";
    part("link").textContent = `live · version ${latest?.version}`;
  } catch {
    document.body.className = "stale";
    part("link").textContent =
      "no answer from the " +
      `scheduler${latest ? ` since ${new Date(latest.time).toLocaleTimeString()}` : ""}`;
  }
  // Replacing the page would undo a selection that someone is about to copy.
  if (getSelection()?.isCollapsed !== false) render();
  setTimeout(poll, document.hidden ? 10 * POLL_MS : POLL_MS);
}

for (const id of ["filter", "window"]) part(id).addEventListener("input", render);
poll();
