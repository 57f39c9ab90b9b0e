import { seededRandom } from "./seeded-random.ts";

const BOOTSTRAP_STEPS = 150;
/** Stands for the phases and flags that bring a real .drv file to 2 or 3 KB. */
const PADDING = "x".repeat(500);

/** The indexes of the earlier steps that one step needs. The last step needs all, by some path. */
function inputsOf(index, count, random) {
  const bootstrap = Math.min(BOOTSTRAP_STEPS, count >> 1);
  if (index < bootstrap)
    return Array.from({ length: Math.min(index, 10) }, (_, back) => index - 1 - back);
  // Counted from the end, the packages form a binary tree, so that none is left out.
  const children = [1, 2].map((n) => count - 1 - (2 * (count - 1 - index) + n));
  const inputs = [bootstrap - 1, bootstrap - 2, ...children.filter((each) => each >= bootstrap)];
  // The fourth power sends a tenth of the choices to the first 0.01 % of the packages.
  const popular = () => bootstrap - 1 + Math.floor((index - bootstrap) * random() ** 4);
  for (const wanted = 10 + Math.floor(random() * 6); inputs.length < wanted; )
    inputs.push(popular());
  return inputs;
}

/**
 * An expression for one target of `count` steps: a deep bootstrap, and packages that have 10 to 15
 * inputs each, a few of them very popular. Only the `held` build named `first` can start.
 */
export function nixpkgsLike(lab, count, first) {
  const random = seededRandom(count);
  const inputs = Array.from({ length: count }, (_, index) => inputsOf(index, count, random));
  return `
    let
      inputs = builtins.fromJSON (builtins.readFile ${lab.write("inputs.json", JSON.stringify(inputs))});
      package = i: jobWith {
        buildInputs = map (builtins.elemAt steps) (builtins.elemAt inputs i);
        padding = "${PADDING}";
      } "package\${toString i}-1.0" "echo > $out";
      steps = builtins.genList (i: if i == 0 then held "${first}" else package i) ${count};
    # Evaluating them in order keeps Nix's stack shallow.
    in builtins.foldl' (_: step: builtins.seq step.drvPath step) null steps`;
}
