import { Command, InvalidArgumentError, Option } from "commander";
import { VERSION } from "../relay/index.ts";
import { printable } from "../scheduler/index.ts";
import { machines } from "./commands/machines.ts";
import { plan } from "./commands/plan.ts";
import { serve } from "./commands/serve.ts";
import { setup } from "./commands/setup.ts";

const JSON_OPTION = ["--json", "print JSON"] as const;
const CONFIG_OPTION = ["--config <file>", "the configuration file"] as const;
const BUILDERS_OPTION = [
  "--builders <spec>",
  "a value of Nix's builders setting, instead of the configured one",
] as const;

const SYSTEM_OPTION = ["--system <system>", "the system of the build; by default this machine's"] as const;
const FEATURE_OPTION = ["--feature <name>", "a feature that the build requires; may be repeated"] as const;

const program = new Command("drover")
  .description("A remote-build scheduler and EC2 provisioner for Nix")
  .version(VERSION)
  .showHelpAfterError("Try --help.");

/** A command's function returns its exit code. */
function command<A extends unknown[]>(
  usage: string,
  description: string,
  examples: string[],
  run: (...args: A) => number | Promise<number>,
): Command {
  return program
    .command(usage)
    .description(description)
    .addHelpText("after", `\nExamples:${examples.map((example) => `\n  drover ${example}`).join("")}`)
    .action(async (...args) => {
      process.exitCode = await run(...(args as A));
    });
}

command("serve", "run the scheduler", ["serve", "serve --config /etc/drover/config.toml"], serve)
  .option(...CONFIG_OPTION)
  .addOption(new Option("--on-demand", "leave when idle, as when started by a hook").hideHelp());

command("setup", "print the lines that make Nix use the hook", ["setup"], setup).option(...JSON_OPTION);

command(
  "machines",
  "list the machines as Drover reads them; exit 1 on a bad entry",
  ["machines", "machines --builders 'ssh-ng://nix@big x86_64-linux - 8' --json"],
  machines,
)
  .option(...BUILDERS_OPTION)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "plan",
  "show which instances would be launched or removed, and why; change nothing",
  ["plan", "plan --queued 40 --system aarch64-linux"],
  plan,
)
  .option("--queued <count>", "suppose that this many more builds are waiting", wholeNumber)
  .option(...SYSTEM_OPTION)
  .option(...FEATURE_OPTION, collect)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("Expected a whole number.");
  return Number(text);
}

function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").filter(Boolean)];
}

export async function main(): Promise<void> {
  // A reader such as `head` has seen enough.
  process.stdout.on("error", () => process.exit());
  try {
    await program.parseAsync();
  } catch (error) {
    console.error(`drover: ${printable((error as Error).message)}`);
    process.exit(1);
  }
}
