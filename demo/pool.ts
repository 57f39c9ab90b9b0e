import { Region } from "../test/ec2/region.ts";
import { follow, heading } from "./show.ts";

export async function growAndShrink(lab) {
  heading("No machines at all, and a pool of up to three on a local stand-in for EC2");
  const region = await Region.start(lab);
  const { onState } = region.model;
  region.model.onState = (instance) => {
    console.log(
      `    EC2: ${instance.id} is ${instance.state} (${region.model.alive.length} in the pool)`,
    );
    onState(instance);
  };
  await lab.serve(region.config({ maxMachines: 3, maxJobs: 2, gracePeriod: 2 }));
  await follow(lab.build(`many 6 (i: job "burst-\${i}" "sleep 3; echo > $out")`, [])).ok();
  console.log("\nThe builds are done. After the grace period of 2 s:");
  await region.empty();
}
