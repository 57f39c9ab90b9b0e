import { figure, target, title } from "./report.ts";
import { scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const MIB = 2 ** 20;
const STEPS = 6;
const OUTPUT_MIB = scaled(64);
const FEATURES = { a: "kvm", b: "big-parallel" };

/** Left alone, a chain may stay on one builder, and then nothing is sent even once. */
const PLACEMENTS = {
  "placed freely": () => "",
  "forced to alternate": (step) => `"${Object.values(FEATURES)[step % 2]}"`,
};

/** Each output refers to the one before, so a step needs all the earlier ones on its builder. */
function chainOf(names, featuresOf) {
  return names.reduce(
    (input, name, step) => `
      jobWith { input = ${input}; requiredSystemFeatures = [ ${featuresOf(step)} ]; } "${name}" ''
        cat /whoami >> /gate/${name}.started
        (echo $input; head -c ${OUTPUT_MIB * MIB} /dev/urandom) > $out
      ''`,
    '""',
  );
}

/** The outputs that a builder needs and has not built, given the builder of each step. */
const outputsNeeded = (builder, placed) =>
  placed.slice(0, placed.lastIndexOf(builder) + 1).filter((each) => each !== builder).length;

/** Builds one chain. The traffic is in MiB, and includes that of SSH and of the Nix protocol. */
async function measure(farm, name, featuresOf) {
  const tag = Math.random().toString(36).slice(2);
  const steps = Array.from({ length: STEPS }, (_, step) => `large${tag}-${step}`);
  const drvPaths = await farm.instantiate(chainOf(steps, featuresOf));
  for (const link of Object.values(farm.links)) Object.assign(link, { sent: 0, received: 0 });
  const seconds = await farm.build(name, drvPaths);
  const placed = steps.map((step) => farm.lab.starts(step).at(-1));
  const total = (mibOf) => Object.keys(FEATURES).reduce((sum, each) => sum + mibOf(each), 0);
  return {
    seconds,
    placed,
    toClient: (farm.links.gateway.received + farm.links.plain.received) / MIB,
    toBuilders: total((builder) => farm.links[builder].sent / MIB),
    fromBuilders: total((builder) => farm.links[builder].received / MIB),
    needed: total((builder) => outputsNeeded(builder, placed) * OUTPUT_MIB),
  };
}

export async function largeOutputs(lab) {
  const farm = await StoreFarm.start(lab, {
    builders: Object.keys(FEATURES),
    features: FEATURES,
    clientRoundTripMs: 0,
    builderRoundTripMs: 0,
  });
  const names = await farm.warmUp(["drover", "plain"]);
  for (const [placement, featuresOf] of Object.entries(PLACEMENTS)) {
    title(`A chain of ${STEPS} x ${OUTPUT_MIB} MiB of random bytes on two builders, ${placement}`);
    const runs = [];
    const timed = async (name) => {
      runs.push({ name, ...(await measure(farm, name, featuresOf)) });
      return runs.at(-1).seconds;
    };
    await farm.alternate(names, timed, 1);
    for (const { name, placed, toClient, toBuilders, fromBuilders } of runs) {
      figure(
        `${farm.contenders[name].label}, on ${placed.join(" ")}`,
        `MiB: ${toClient.toFixed(2)} to the client, ${toBuilders.toFixed(1)} to builders, ${fromBuilders.toFixed(1)} from them`,
      );
    }
    const drover = runs.filter(({ name }) => name === "drover");
    if (drover.length === 0) continue;
    const worst = (mibOf) => Math.max(...drover.map(mibOf));
    // The bounds leave room for the protocols' own bytes, which grow with the data.
    const toClient = worst((run) => run.toClient);
    const excess = worst((run) => run.toBuilders - run.needed);
    target("Drover, to the client", toClient, "< 0.1", " MiB");
    target("Drover, to builders beyond one copy of each", excess, "< 2", " MiB");
  }
}
