import type { Status } from "../status.ts";
import { addressOf } from "./address.ts";
import { duration, element, shortName } from "./dom.ts";

export type MachineStatus = Status["machines"][number];
type TimelineBuild = Status["builds"][number] | Status["recent"][number];

interface TimelineAttempt {
  readonly build: TimelineBuild;
  readonly spans: TimelineBuild["spans"][number][];
  readonly start: number;
  readonly end: number;
  readonly bad: boolean;
}

interface TimelinePeriod {
  readonly from: number;
  readonly to: number;
}

export const PHASE_NAMES = {
  queue: "waiting",
  upload: "uploading",
  build: "building",
  download: "downloading",
};

/** Groups the attempts of builds by machine, each with the wait that came before it. */
export function attemptsByMachine({ builds, recent, time }: Status) {
  const byMachine = new Map<string, TimelineAttempt[]>();
  for (const build of [...recent, ...builds]) {
    const attempts: TimelineAttempt["spans"][] = [];
    for (const span of build.spans) {
      if (span.phase === "queue") attempts.push([]);
      attempts.at(-1)?.push(span);
    }
    for (const spans of attempts) {
      const { machine, start } = spans[1] ?? {};
      if (!machine || start === undefined) continue;
      const bad =
        spans !== attempts.at(-1) ||
        ("result" in build && build.result !== "built" && build.result !== "cancelled");
      // A slot is free again while outputs are fetched.
      const end = spans.findLast(({ phase }) => phase !== "download")?.end ?? time;
      if (!byMachine.has(machine)) byMachine.set(machine, []);
      byMachine.get(machine)?.push({ build, spans, start, end, bad });
    }
  }
  return byMachine;
}

function extent(start: number, end: number, { from, to }: TimelinePeriod) {
  const left = Math.max(start, from);
  return {
    left: `${(100 * (left - from)) / (to - from)}%`,
    width: `${(100 * (end - left)) / (to - from)}%`,
  };
}

/**
 * One lane per slot in use. Where there is room, a wait is a thin line under the lane that its
 * build then gets. `mostHeight` is in pixels.
 */
export function track(attempts: TimelineAttempt[], period: TimelinePeriod, mostHeight: number) {
  const laneEnds: number[] = [];
  const placed = attempts
    .sort((a, b) => a.start - b.start)
    .map((attempt) => {
      const free = laneEnds.findIndex((end) => end <= attempt.start);
      const lane = free < 0 ? laneEnds.length : free;
      laneEnds[lane] = attempt.end;
      return { ...attempt, lane };
    });
  const pitch = Math.max(2, Math.min(19, Math.floor(mostHeight / Math.max(1, laneEnds.length))));
  const showWaits = pitch >= 10;
  const [line, gap] = showWaits ? [2, 1] : [1, 0];
  const bars = placed.flatMap(({ build, spans, lane, bad }) =>
    spans.flatMap(({ phase, start, end: ended }) => {
      const end = ended ?? period.to;
      if (end < period.from || (phase === "queue" && !showWaits)) return [];
      // Thousands of slivers would slow the page down, and none of them could be seen.
      if (!showWaits && phase !== "build" && end - start < (period.to - period.from) / 100)
        return [];
      const [top = 0, height] =
        phase === "queue" ? [pitch - line - gap, line] : [0, pitch - line - 2 * gap];
      const style = {
        ...extent(start, end, period),
        top: `${lane * pitch + top}px`,
        height: `${height}px`,
      };
      const title =
        `${build.name}: ` + `${PHASE_NAMES[phase]} for ${duration(end - start)} (${build.client})`;
      const roomy =
        phase === "build" &&
        pitch >= 17 &&
        end - Math.max(start, period.from) > (period.to - period.from) / 22;
      const until = "result" in build ? build.spans.at(-1)?.end : undefined;
      // The keyboard reaches builds through the tables and the history, which are shorter.
      const link = { href: addressOf("build", { drv: build.drvPath, until }), tabIndex: -1 };
      return element(
        "a",
        { className: bad && phase !== "queue" ? "bad" : phase, title, style, ...link },
        roomy ? build.name : "",
      );
    }),
  );
  return element(
    "div",
    { className: "track", style: { height: `${Math.max(12, laneEnds.length * pitch)}px` } },
    ...bars,
  );
}

/** A phrase for each reading that the machine has. */
function describeReadings({ readings }: MachineStatus) {
  if (!readings) return [];
  const { loadAverage, cpus, freeMemoryBytes, freeStoreBytes, memoryPressure } = readings;
  const gib = (bytes: number) => `${(bytes / 2 ** 30).toFixed(bytes < 10 * 2 ** 30 ? 1 : 0)} GiB`;
  const pressure =
    memoryPressure === undefined ? readings.memoryPressureLevel : `${Math.round(memoryPressure)}%`;
  return [
    loadAverage === undefined ? [] : `load ${loadAverage.toFixed(1)}/${cpus ?? "?"}`,
    freeMemoryBytes === undefined ? [] : `${gib(freeMemoryBytes)} RAM`,
    freeStoreBytes === undefined ? [] : `${gib(freeStoreBytes)} disk free`,
    pressure === undefined ? [] : `memory pressure ${pressure}`,
  ].flat();
}

export function stateName(state: MachineStatus["state"]) {
  return state === "benched" ? "down" : state;
}

export function machineRow(machine: MachineStatus, timeline: HTMLElement) {
  const { uri, systems, features, slots, load, state, reason, overloads = [] } = machine;
  const readings = describeReadings(machine).join(" · ");
  const pipCount = Math.min(slots, 16);
  const pips = Array.from({ length: pipCount }, (_, index) =>
    element("i", { className: index < (load * pipCount) / slots ? "taken" : "" }),
  );
  const about = [...systems, ...features].join(" · ");
  const working = state === "up" || (state === "untried" && load > 0);
  const usableClass = overloads.length > 0 ? "overloaded" : "faint";
  return element(
    "div",
    { className: "row machine" },
    element(
      "div",
      { className: "clip", title: `${uri}\n${about}\n${readings}`.trim() },
      shortName(uri),
      element("small", { className: "clip" }, about),
      readings && element("small", { className: "clip readings" }, readings),
    ),
    element(
      "div",
      { className: "slots", title: reason ?? `${load} of ${slots} slots taken` },
      element("span", { className: "pips" }, ...pips),
      element(
        "span",
        { className: working || state === "untried" ? usableClass : state },
        working ? `${load}/${slots}` : stateName(state),
      ),
    ),
    timeline,
  );
}

/** The time axis, and how many builds were waiting at each moment. */
export function overview({ builds, recent }: Status, period: TimelinePeriod) {
  const { from, to } = period;
  const steps = 150;
  const height = 30;
  const step = (to - from) / steps;
  const waits = [...recent, ...builds].flatMap(({ spans }) =>
    spans.filter(({ phase }) => phase === "queue"),
  );
  // Each column counts the waits that were under way at its end.
  const depths = Array.from({ length: steps }, () => 0);
  const column = (time: number) => Math.max(0, Math.min(steps, Math.floor((time - from) / step)));
  for (const { start, end } of waits) {
    const last = end ? column(end) : steps;
    for (let index = column(start); index < last; index++) depths[index] = (depths[index] ?? 0) + 1;
  }
  const peak = Math.max(...depths);
  const columns = depths.flatMap((depth, index) => {
    const style = {
      ...extent(from + index * step, from + (index + 1) * step, period),
      height: `${(height * depth) / peak}px`,
    };
    return depth > 0
      ? element("span", { className: "queue", title: `${depth} waiting`, style })
      : [];
  });
  const ticks = [5, 4, 3, 2, 1, 0].map((fifths) =>
    element("span", {}, fifths ? `−${duration(((to - from) * fifths) / 5)}` : "now"),
  );
  return [
    element(
      "div",
      { className: "row" },
      element("div", {}),
      element("div", {}),
      element("div", { className: "axis" }, ...ticks),
    ),
    element(
      "div",
      { className: "row" },
      element("div", { className: "faint" }, "Builds waiting"),
      element("div", { className: "slots faint" }, `at most ${peak}`),
      element("div", { className: "track depth", style: { height: `${height}px` } }, ...columns),
    ),
  ];
}
