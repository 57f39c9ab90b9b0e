import { follow, heading } from "./show.ts";

const GRAPH = `
  let step = attrs: name: inputs: jobWith attrs name
        "sleep 0.5; cat \${toString inputs} /dev/null > $out; printf '  %-10s built on %s\\\\n' \${name} $(cat /whoami) >> $out";
      libraries = many 6 (i: step { } "library-\${i}" [ ]);
      program = step { } "program" libraries;
  in step { requiredSystemFeatures = [ "kvm" ]; } "vm-test" [ program ]`;

export async function buildOnAFarm(lab) {
  heading("Three builders on loopback, each a real sshd with a Nix store of its own");
  const [ash, birch, cedar] = await lab.builders("ash", "birch", "cedar");
  const lines = [
    ash.line({ jobs: 2, speed: 2 }),
    birch.line({ scheme: "ssh-ng", jobs: 2 }),
    cedar.line({ features: "kvm" }),
  ];
  const machines = `@${lab.write("machines", lines.join("\n"))}`;
  process.stdout.write((await lab.drover(["machines", "--builders", machines]).ok()).stdout);

  heading("nix-build --option build-hook drover-hook --builders @machines --max-jobs 0");
  const graph = await follow(lab.build(GRAPH, machines)).ok();
  console.log(`\nThe result says where each step ran:\n  ${lab.client.read(graph.lines[0])}`);

  heading("A builder dies in mid-build");
  const survivor = follow(lab.build(`held "survivor"`, machines));
  await lab.started("survivor");
  await ash.die();
  lab.release("survivor");
  console.log(
    `\nIt started on ash and finished on ${lab.client.read((await survivor.ok()).lines[0])}.`,
  );
  await lab.client.verify();
}
