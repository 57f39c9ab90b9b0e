import { figure, target, title } from "./report.ts";
import { scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const [SPINE, LEAVES] = [6, 12].map(scaled);

/** Durations are learnt by package name, so `tag` goes before the first dash. */
const work = (tag) => `
  let
    step = name: input: job name "sleep 1; echo \${input} > $out";
    spine = builtins.foldl' (input: i: step "zspine${tag}-\${i}" input) "" (many ${SPINE} (i: i));
  in many ${LEAVES} (i: step "leaf${tag}-\${i}" "") ++ [ spine ]`;

export async function spine(lab) {
  title(`A spine of ${SPINE} steps and ${LEAVES} leaves, 1 s each, on 3 slots with no history`);
  const farm = await StoreFarm.start(lab, { jobs: 3 });
  const names = await farm.warmUp(["drover", "plain"]);
  let tag = 0;
  const times = await farm.alternate(names, async (name) =>
    farm.build(name, await farm.instantiate(work(tag++))),
  );
  for (const name of names) {
    const connecting = await farm.connect(name);
    const label = `${farm.contenders[name].label}, less ${connecting.toFixed(2)} s to connect`;
    if (name === "drover") target(label, times.drover - connecting, "<= 6.9", " s");
    else figure(label, `${(times[name] - connecting).toFixed(2)} s`);
  }
}
