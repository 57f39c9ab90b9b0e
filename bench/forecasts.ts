import { poolWith, seeded } from "../test/ec2/simulation.ts";
import { figure, percentile, target, title } from "./report.ts";
import {
  BOOT_MS,
  buildDuration,
  HOUR,
  POOL,
  pushSize,
  pushTimes,
  replayDay,
  SECOND,
} from "./simulated-day.ts";

const POLICIES = {
  "the defaults": "",
  "forecast = false": "forecast = false",
  "forecastMargin = 0": "forecastMargin = 0",
  "forecastMargin = 0.2": "forecastMargin = 0.2",
  "forecastMargin = 0.5": "forecastMargin = 0.5",
};

/**
 * A chain of one to three steps, then one to three layers as wide as a push, then a chain of one or
 * two. A step of the middle needs one to three of the layer before. Each step takes from half to
 * one and a half times its estimate.
 */
function graph(at, random) {
  const upTo = (most) => 1 + Math.floor(random() * most);
  const steps = [];
  const step = (inputs) => {
    const estimateMs = buildDuration(random);
    steps.push({ at, estimateMs, durationMs: estimateMs * (0.5 + random()), inputs });
    return steps.at(-1);
  };
  let layer = [];
  for (let left = upTo(3); left > 0; left--) layer = [step(layer)];
  const width = pushSize(random);
  for (let left = upTo(3); left > 0; left--) {
    const before = layer;
    const pick = () => before[upTo(before.length) - 1];
    const inputs = () => [...new Set(Array.from({ length: upTo(3) }, pick))];
    layer = Array.from({ length: width }, () => step(inputs()));
  }
  layer = [...steps];
  for (let left = upTo(2); left > 0; left--) layer = [step(layer)];

  for (const each of steps.toReversed()) {
    each.priority = (each.priority ?? 0) + each.estimateMs;
    for (const input of each.inputs) input.priority = Math.max(input.priority ?? 0, each.priority);
  }
  return steps;
}

function graphDay(seed) {
  const random = seeded(seed);
  return [...pushTimes(random)].flatMap((at) => graph(at, random));
}

function withoutEstimates(day) {
  const copies = new Map(day.map((step) => [step, { ...step, estimateMs: undefined }]));
  for (const step of copies.values()) step.inputs = step.inputs.map((input) => copies.get(input));
  return [...copies.values()];
}

async function measure(name, days, keys) {
  const runs = [];
  for (const day of days) runs.push(await replayDay(day, poolWith(`${POOL}\n${keys}`)));
  const total = (key) => runs.reduce((sum, run) => sum + run[key], 0);
  const waits = runs.flatMap((run) => run.waits);
  const mean = waits.reduce((sum, wait) => sum + wait, 0) / waits.length / SECOND;
  const p95 = percentile(waits, 0.95) / SECOND;
  const hours = total("machineMs") / HOUR / days.length;
  const building = total("buildingMs") / total("machineMs");
  const cost = `${hours.toFixed(1)} machine-hours a day, ${(100 * building).toFixed(1)} % building`;
  figure(name, `wait mean ${mean.toFixed(1)} s, p95 ${p95} s; ${cost}`);
  return { p95, hours, building };
}

export async function forecasts() {
  const days = [1, 2, 3, 4, 5].map(graphDay);
  title(`Simulated: ${days.length} days of graphs, ${days.flat().length} builds`);
  const plain = await measure("no durations known", days.map(withoutEstimates), "");
  const results = [];
  for (const [name, keys] of Object.entries(POLICIES))
    results.push(await measure(name, days, keys));
  const [chosen] = results;
  target("p95 wait / boot time", (chosen.p95 * SECOND) / BOOT_MS, "< 0.5");
  target("machine-hours / those with no durations known", chosen.hours / plain.hours, "<= 1");
  target("paid time spent building", 100 * chosen.building, ">= 85", " %");
}
