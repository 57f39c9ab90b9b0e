import type { BuildDetails } from "../../scheduler/index.ts";
import { addressOf, fetchJson, type View } from "./address.ts";
import { duration, element, part, shortName, update } from "./dom.ts";
import { clearLog, loadLog } from "./log-view.ts";
import { PHASE_NAMES } from "./timeline.ts";

const STATE_NAMES: Record<string, string | undefined> = { ...PHASE_NAMES, waiting: "waiting" };

export function stateLabel(state: string) {
  return element("span", { className: `state-${state}` }, STATE_NAMES[state] ?? state);
}

function buildFacts({
  drvPath,
  system,
  client,
  finishedAt,
  waitingFor,
  bumped,
  cost,
}: BuildDetails) {
  const facts = {
    Derivation: drvPath,
    System: system,
    Client: client,
    Finished: finishedAt && new Date(finishedAt).toLocaleString(),
    "Waiting for": waitingFor,
    Order: bumped && "bumped before other builds",
    Cost: typeof cost === "number" && `about $${cost.toFixed(4)}`,
  };
  const items = Object.entries(facts).flatMap(([label, text]) =>
    text ? [element("dt", {}, label), element("dd", {}, text)] : [],
  );
  return element("dl", {}, ...items);
}

/** A bar of all phases in the order in which they came, and the total of each. */
function buildPhases({ spans, seconds }: BuildDetails) {
  const total = 1000 * Object.values(seconds).reduce((sum, each) => sum + each, 0);
  const now = (spans[0]?.start ?? 0) + total;
  const segments = spans.map(({ phase, start, end }) =>
    element("i", {
      className: phase,
      title: `${PHASE_NAMES[phase]} for ${duration((end ?? now) - start)}`,
      style: { width: `${(100 * ((end ?? now) - start)) / (total || 1)}%` },
    }),
  );
  const totals = Object.entries(seconds).map(([phase, time]) =>
    element(
      "li",
      {},
      element("i", { className: phase }),
      `${STATE_NAMES[phase]} ${time < 10 ? `${time.toFixed(2)} s` : duration(1000 * time)}`,
    ),
  );
  return [
    element("div", { className: "steps" }, ...segments),
    element("ul", { className: "legend" }, ...totals),
  ];
}

function buildAttempts({ attempts, machine }: BuildDetails) {
  if (attempts.length === 0) {
    const text = machine ? `It ran on ${shortName(machine)}.` : "It has not had a machine.";
    return element("p", { className: "empty" }, text);
  }
  const items = attempts.map(({ machine, start, placement, fault }) =>
    element(
      "li",
      {},
      element("b", {}, shortName(machine)),
      element("span", { className: "faint" }, ` at ${new Date(start).toLocaleTimeString()}`),
      element("div", {}, `It went there because ${placement}.`),
      fault ? element("div", { className: "failed" }, `It had to leave: ${fault}`) : "",
    ),
  );
  return element("ol", { className: "attempts" }, ...items);
}

function showBuild(build: BuildDetails) {
  const { name, state, message, drvPath } = build;
  const others = element("a", { href: addressOf("history", { name: drvPath }) }, "All its builds");
  document.title = `${name} · Drover`;
  update(
    "build",
    element("div", { className: "bar" }, element("h2", {}, name, " ", stateLabel(state)), others),
    message
      ? element(
          "p",
          { className: "message" },
          `It ${message.replace(/^(on '.*?') failed/, "failed $1")}`,
        )
      : "",
    buildFacts(build),
    element("h3", {}, "Phases"),
    ...buildPhases(build),
    element("h3", {}, "Attempts"),
    buildAttempts(build),
  );
}

let shownBuild = "";

export const BUILD_VIEW: View = {
  open({ drv, until }) {
    if (shownBuild !== `${drv} ${until}`) update("build");
    shownBuild = `${drv} ${until}`;
    clearLog();
  },
  async load(parameters, signal) {
    const { drv, until } = parameters;
    const build = await fetchJson<BuildDetails>("build.json", { drv, until }, signal);
    part("log-section").hidden = !build;
    if (!build) {
      const text = "This build is neither with this scheduler nor in its history.";
      update("build", element("p", { className: "empty" }, text));
      return until === undefined;
    }
    showBuild(build);
    const logMayGrow = await loadLog(build, parameters, signal);
    return logMayGrow || !build.finishedAt;
  },
};
