export const percentile = (values, p) =>
  values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * p))];
export const median = (values) => percentile(values, 0.5);

export function title(text) {
  console.log(`\n${text}`);
}

export function figure(label, value) {
  console.log(`  ${label.padEnd(46)} ${value}`);
}

/** Prints the median of some times in seconds, and then each of them. */
export function timings(label, seconds) {
  const each = seconds.map((time) => time.toFixed(2)).join(" ");
  figure(label, `${median(seconds).toFixed(2)} s`.padEnd(12) + each);
}

/** Prints a measurement beside its target, such as ">= 8". */
export function target(label, value, goal, unit = "") {
  if (value === undefined || Number.isNaN(value)) return;
  const [relation, bound] = goal.split(" ");
  const met = {
    ">=": value >= Number(bound),
    "<=": value <= Number(bound),
    "<": value < Number(bound),
  }[relation];
  figure(
    label,
    `${`${Number(value.toPrecision(3))}${unit}`.padEnd(12)}target ${goal}${unit}: ${met ? "met" : "MISSED"}`,
  );
  if (!met) process.exitCode = 1;
}
