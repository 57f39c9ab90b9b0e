import { figure, target, title } from "./report.ts";
import { seededRandom } from "./seeded-random.ts";
import { runCount, scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

// A build costs about 40 ms of CPU, so 300 of them use 12 s of the 72 s that two cores have in a
// run. On 16 slots the mean step then lasts about 1.9 s, of which that cost is 2 %. Fewer slots
// would mean shorter steps, and measure the cost of a build rather than the order of the builds.
const STEPS = scaled(300);
const BOUND_SECONDS = scaled(36);
const BUILDERS = ["a", "b", "c", "d"];
const JOBS = 4;
const SLOTS = BUILDERS.length * JOBS;
/** With this many, the longest path is near work / slots, which is where the order matters most. */
const MAX_INPUTS = 3;
/**
 * Its two bounds are within 2 % of each other. Simulated, longest path first takes 1.01 times the
 * bound, and the order of creation 1.26 times. With seed 1, that order would meet the target too.
 */
const FIRST_SEED = 5;

/** Log-normal with a sigma of 1, and cut off at 12 times the median. */
function skewed(random) {
  const normal = Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
  return Math.min(12, Math.exp(normal));
}

/** No schedule is shorter than either of these. Inputs come before the steps that need them. */
export function lowerBounds(steps) {
  const ends = [];
  for (const { inputs, seconds } of steps)
    ends.push(seconds + Math.max(0, ...inputs.map((input) => ends[input])));
  const work = steps.reduce((sum, { seconds }) => sum + seconds, 0);
  return { longestPath: Math.max(...ends), workPerSlot: work / SLOTS };
}

/** Durations are stretched until the larger of the lower bounds is BOUND_SECONDS. */
export function randomGraph(seed) {
  const random = seededRandom(seed);
  const below = (limit) => Math.floor(random() * limit);
  const steps = Array.from({ length: STEPS }, (_, index) => ({
    // Without a dash, each name is a package of its own in the history.
    name: `seed${seed}step${index}`,
    inputs: Array.from({ length: index && below(MAX_INPUTS + 1) }, () => below(index)),
    seconds: skewed(random),
  }));
  const stretch = BOUND_SECONDS / Math.max(...Object.values(lowerBounds(steps)));
  return steps.map((step) => ({ ...step, seconds: step.seconds * stretch }));
}

/** The targets are the steps that no other step needs. */
function expressionOf(steps) {
  const needed = new Set(steps.flatMap(({ inputs }) => inputs));
  const names = (some) => `[ ${some.map(({ name }) => name).join(" ")} ]`;
  const binding = ({ name, inputs, seconds }) =>
    `${name} = jobWith { inputs = ${names(inputs.map((input) => steps[input]))}; } ` +
    `"${name}" "sleep ${seconds.toFixed(3)}; echo > $out";`;
  const targets = steps.filter((_, index) => !needed.has(index));
  return `let ${steps.map(binding).join("\n")} in ${names(targets)}`;
}

/** Each run has its own seed. The plain Nix host is slow, so it builds only the first graph. */
export async function randomGraphs(lab) {
  const farm = await StoreFarm.start(lab, { builders: BUILDERS, jobs: JOBS });
  const names = await farm.warmUp(["drover", "plain"]);
  for (let seed = FIRST_SEED; seed < FIRST_SEED + runCount(3); seed++) {
    title(`A random graph of ${STEPS} steps with skewed durations on ${SLOTS} slots, seed ${seed}`);
    const steps = randomGraph(seed);
    const { longestPath, workPerSlot } = lowerBounds(steps);
    figure("longest path", `${longestPath.toFixed(2)} s`);
    figure("work / slots", `${workPerSlot.toFixed(2)} s`);
    const timesBound = async (name, label) => {
      const seconds = await farm.build(name, await farm.instantiate(expressionOf(steps)));
      const ratio = seconds / BOUND_SECONDS;
      figure(label, `${`${seconds.toFixed(2)} s`.padEnd(12)}${ratio.toFixed(2)} times the bound`);
      return ratio;
    };
    if (names.includes("drover")) {
      await timesBound("drover", "Drover, with no history");
      const ratio = await timesBound("drover", "Drover, with the history of that run");
      target("Drover with history / the larger bound", ratio, "<= 1.10");
    }
    if (seed === FIRST_SEED && names.includes("plain")) await timesBound("plain", "plain Nix host");
  }
}
