import { loadConfig } from "../../config/index.ts";
import { nixBuilders, nixSettings, readBuilders } from "../../daemon/index.ts";
import { sshAddress } from "../../machines/index.ts";
import { printable } from "../../scheduler/index.ts";
import { type CommonOptions, printJson, printListMessages, table } from "../output.ts";

interface Options extends CommonOptions {
  readonly builders?: string;
}

export async function machines(options: Options): Promise<number> {
  const settings = await nixSettings();
  const spec = options.builders ?? loadConfig(options.config).builders ?? nixBuilders(settings);
  const list = readBuilders(spec, settings);
  const records = list.machines.map(({ address, uri, systems, ...rest }) => {
    const { sshKey, hostKey } = sshAddress(address) ?? {};
    return { uri, systems, sshKey, ...rest, hostKey };
  });
  const rows = list.machines.map((machine) => [
    machine.uri,
    machine.systems.join(","),
    machine.maxJobs,
    machine.speedFactor,
    machine.supportedFeatures.join(","),
    machine.mandatoryFeatures.join(","),
  ]);

  const headings = ["MACHINE", "SYSTEMS", "JOBS", "SPEED", "SUPPORTED", "MANDATORY"];
  if (options.json)
    printJson({ machines: records, warnings: list.warnings.map((message) => ({ message })) });
  else console.log(table(headings, rows) || printable(`No machines in ${JSON.stringify(spec)}.`));
  printListMessages(list);
  return list.problems.length > 0 ? 1 : 0;
}
