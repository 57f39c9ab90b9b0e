import { Argument, Command, InvalidArgumentError, Option } from "commander";
import { parseDuration } from "../config/index.ts";
import { type GatewayCaller, relayGateway, TRANSFER_COMMAND, VERSION } from "../relay/index.ts";
import { printable, RESULTS } from "../scheduler/index.ts";
import { systemClock } from "../time/index.ts";

const USAGE_ERROR = 2;

const JSON_OPTION = ["--json", "print JSON"] as const;
const CONFIG_OPTION = ["--config <file>", "the configuration file"] as const;
const BUILDERS_OPTION = [
  "--builders <spec>",
  "a value of Nix's builders setting, instead of the configured one",
] as const;

const SYSTEM_OPTION = [
  "--system <system>",
  "the system of the build; by default this machine's",
] as const;
const FEATURE_OPTION = [
  "--feature <name>",
  "a feature that the build requires; may be repeated",
] as const;

const program = new Command("drover")
  .description("A remote-build scheduler and EC2 provisioner for Nix")
  .version(VERSION)
  .showHelpAfterError("Try --help.")
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : USAGE_ERROR));

/** A command's code is loaded only when it runs. Its function may return an exit code. */
function command<A extends unknown[]>(
  usage: string,
  description: string,
  examples: string[],
  load: () => Promise<(...args: A) => void | Promise<void> | Promise<number>>,
): Command {
  return program
    .command(usage)
    .description(description)
    .addHelpText(
      "after",
      `\nExamples:${examples.map((example) => `\n  drover ${example}`).join("")}`,
    )
    .action(async (...args) => {
      const run = await load();
      process.exitCode = (await run(...(args as A))) ?? 0;
    });
}

command(
  "serve",
  "run the scheduler",
  ["serve", "serve --config /etc/drover/config.toml"],
  async () => (await import("./commands/serve.ts")).serve,
)
  .option(...CONFIG_OPTION)
  .addOption(new Option("--on-demand", "leave when idle, as when started by a hook").hideHelp());

command(
  "setup",
  "print the lines that make Nix use the hook",
  ["setup"],
  async () => (await import("./commands/setup.ts")).setup,
).option(...JSON_OPTION);

command(
  "machines",
  "list the machines as Drover reads them; exit 1 on a bad entry",
  ["machines", "machines --builders 'ssh-ng://nix@big x86_64-linux - 8' --json"],
  async () => (await import("./commands/machines.ts")).machines,
)
  .option(...BUILDERS_OPTION)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "check",
  "try the configuration and every machine, and see whether Nix uses the hook; exit 1 on a fault",
  ["check --build", "check --builders ssh-ng://nix@new"],
  async () => (await import("./commands/check.ts")).check,
)
  .option("--build", "also build a trivial derivation by each way in that this host offers")
  .option(...BUILDERS_OPTION)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "status",
  "show machines, graphs, builds, the queue and pools; exit 3 if no scheduler is running",
  ["status", "status --watch"],
  async () => (await import("./commands/status.ts")).status,
)
  .option("-w, --watch", "show it again every second")
  .option(...JSON_OPTION);

command(
  "why [drv]",
  "show where a build would go, and why not elsewhere; exit 1 if nothing fits",
  ['why "$(nix-instantiate -A hello)"', "why --system aarch64-linux --feature kvm"],
  async () => (await import("./commands/why.ts")).why,
)
  .option(...SYSTEM_OPTION)
  .option(...FEATURE_OPTION, collect)
  .option(...BUILDERS_OPTION)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "builds [name]",
  "list finished builds and graphs, the latest first",
  ["builds", "builds openssl --result failed --since 2h"],
  async () => (await import("./commands/builds.ts")).builds,
)
  .option("--machine <text>", "only on machines whose URI has this in it")
  .addOption(new Option("--result <result>", "only with this result").choices(RESULTS))
  .option("--client <name>", "only of this client")
  .option("--system <system>", "only for this system")
  .option("--since <time>", "only since a date, or as long ago as 30m or 2d", pointInTime)
  .option("-n, --limit <count>", "at most this many", wholeNumber, 50)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "usage",
  "show builds, slot time and waiting time by client",
  ["usage", "usage --since 30d --json"],
  async () => (await import("./commands/usage.ts")).usage,
)
  .option("--since <time>", "since a date, or as long ago as 30d; by default 7d", pointInTime)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "log <build>",
  "print the log of a running or finished build, given its name or .drv",
  ["log openssl-3.5.1 --follow", "log /nix/store/…-hello-2.12.drv"],
  async () => (await import("./commands/log.ts")).log,
)
  .option("-f, --follow", "go on printing until the build has ended")
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "cancel <build>",
  "stop a running or queued build, or a graph, and tell its client who did",
  ["cancel openssl-3.5.1", "cancel release --reason 'wrong branch'"],
  async () => (await import("./commands/cancel-and-bump.ts")).cancel,
)
  .option("--reason <text>", "is shown to the client too")
  .option(...JSON_OPTION);

command(
  "bump <build>",
  "put a queued build, or a graph, before all others",
  ["bump openssl-3.5.1"],
  async () => (await import("./commands/cancel-and-bump.ts")).bump,
).option(...JSON_OPTION);

command(
  "reproduce <drv>",
  "build again on another machine, and compare; exit 4 if different, 5 if inconclusive",
  ['reproduce "$(nix-instantiate -A hello)"'],
  async () => (await import("./commands/reproduce.ts")).reproduce,
).option(...JSON_OPTION);

command(
  "rebuilds",
  "list the verdicts of rebuilds, the latest first",
  ["rebuilds", "rebuilds --limit 1 --json"],
  async () => (await import("./commands/reproduce.ts")).rebuilds,
)
  .option("-n, --limit <count>", "at most this many", wholeNumber, 50)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "drain <machine>",
  "give a machine no new builds, until it is resumed",
  ["drain big.example", "drain ssh://nix@big.example --wait && ssh big.example reboot"],
  async () => (await import("./commands/drain.ts")).drain,
)
  .option("--wait", "return only when its builds have finished")
  .option("--force", "take it even if no list names it yet")
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "resume <machine>",
  "let a drained machine take builds again",
  ["resume big.example"],
  async () => (await import("./commands/drain.ts")).resume,
)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "plan",
  "show which instances would be launched or removed, and why; change nothing",
  ["plan", "plan --queued 40 --system aarch64-linux"],
  async () => (await import("./commands/plan.ts")).plan,
)
  .option("--queued <count>", "suppose that this many more builds are waiting", wholeNumber)
  .option(...SYSTEM_OPTION)
  .option(...FEATURE_OPTION, collect)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "costs",
  "show what the pools have cost, by pool, day and client, and what is left of the budgets",
  ["costs", "costs --since 7d --json"],
  async () => (await import("./commands/costs.ts")).costs,
)
  .option("--since <time>", "from this day in UTC, or as long ago as 7d; by default today", utcDay)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "provenance <path>",
  "print the signed provenance of an output, as a DSSE envelope; exit 1 if there is none",
  ["provenance ./result", "provenance ./result | jq '.payload | @base64d | fromjson'"],
  async () => (await import("./commands/provenance.ts")).provenance,
)
  .option(...CONFIG_OPTION)
  .option("--json", "print JSON, as it does anyway");

command(
  "verify <path>",
  "check a local path against its provenance in a cache; exit 1 if it does not pass",
  ['verify ./result --key "$(cat farm.pub)" --from https://cache.example.org --recursive'],
  async () => (await import("./commands/verify.ts")).verify,
)
  .requiredOption("--key <public>", "a key as in trusted-public-keys; may be repeated", collect)
  .requiredOption("--from <url>", "the binary cache that has the provenance")
  .option("-r, --recursive", "check all that the path refers to as well")
  .option("--builder-id <uri>", "accept only statements that name this builder")
  .option("--token-file <file>", "holds a bearer token for an HTTP cache")
  .option(...JSON_OPTION);

command(
  "uploads",
  "show what is waiting for each binary cache, and why",
  ["uploads", "uploads --wait", "uploads add ./result"],
  async () => (await import("./commands/uploads.ts")).uploads,
)
  .option("--wait", "return only when nothing is waiting; upload if no scheduler is running")
  .option("--timeout <duration>", "with --wait, give up after this long, and exit 1", duration)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION)
  .command("add <path...>")
  .description("sign and upload paths that were built elsewhere, with their closure")
  .configureHelp({ showGlobalOptions: true })
  .option("--cache <name>", "only to this cache; may be repeated", collect)
  .option("--store <uri>", "the store that has the paths; by default Nix's own")
  .action(async (paths: string[], options: object, self: Command) => {
    process.exitCode = await (await import("./commands/uploads.ts")).add(paths, options, self);
  });

command(
  "pin [name] [path...]",
  "keep closures in the gateway's store and in the caches, or list the pins",
  ["pin release-1.2 ./result", "pin"],
  async () => (await import("./commands/pin.ts")).pin,
)
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "unpin <name>",
  "drop a pin",
  ["unpin release-1.2"],
  async () => (await import("./commands/pin.ts")).unpin,
).option(...JSON_OPTION);

command(
  "trim <cache>",
  "delete from a cache what no pin reaches, and nothing recent",
  ["trim team --older-than 90d --dry-run"],
  async () => (await import("./commands/trim.ts")).trim,
)
  .requiredOption(
    "--older-than <duration>",
    "keep what was uploaded or needed since then",
    duration,
  )
  .addOption(
    new Option("--nar-grace <duration>", "keep a NAR this long after its narinfo")
      .argParser(duration)
      .default(duration("30d"), "30d"),
  )
  .option("--dry-run", "delete nothing, and say what would go")
  .option(...CONFIG_OPTION)
  .option(...JSON_OPTION);

command(
  "gateway",
  "act as a remote builder for one client; run by sshd as a forced command",
  [
    'gateway --client ci      # in authorized_keys: restrict,command="drover gateway ' +
      '--client ci" ssh-ed25519 …',
  ],
  async () =>
    (caller: GatewayCaller, { args }: Command) =>
      relayGateway(caller, args, runForClient),
)
  .requiredOption("--client <name>", "whose builds these are")
  .option("--untrusted", "take only graphs, sources and signed paths from this client")
  .allowUnknownOption()
  .allowExcessArguments();

command(
  "completions",
  "print a script that completes drover's commands and options in a shell",
  ["completions bash > /etc/bash_completion.d/drover", 'completions zsh > "$fpath[1]/_drover"'],
  async () => (await import("./commands/completions.ts")).completions,
).addArgument(new Argument("<shell>").choices(["bash", "zsh", "fish"]));

function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("Expected a whole number.");
  return Number(text);
}

function duration(text: string): number {
  const ms = parseDuration(text);
  if (ms === undefined) throw new InvalidArgumentError("Expected a duration such as 10m or 90d.");
  return ms;
}

function pointInTime(text: string): number {
  const ago = /[a-z]$/.test(text) ? parseDuration(text) : undefined;
  // Date.parse takes nearly anything, and would take a bare date for UTC where the listing is in
  // local time.
  const date = /^\d{4}-\d\d-\d\d/.test(text)
    ? Date.parse(text.length === 10 ? `${text}T00:00` : text)
    : Number.NaN;
  const time = ago === undefined ? date : Math.floor(systemClock.now() - ago);
  if (Number.isNaN(time))
    throw new InvalidArgumentError("Expected a date such as 2026-03-01, or a duration such as 2h.");
  return time;
}

function utcDay(text: string): number {
  return pointInTime(/^\d{4}-\d\d-\d\d$/.test(text) ? `${text}T00:00Z` : text);
}

function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").filter(Boolean)];
}

/** Runs one of the commands that a client of the gateway may give. */
export async function runForClient(args: string[], caller: GatewayCaller): Promise<void> {
  if (args[0] === TRANSFER_COMMAND)
    process.exit(
      await (await import("./client-transfer.ts")).clientTransfer(args[1] ?? "", caller),
    );
  (await import("../daemon/index.ts")).askAsClient(caller);
  program.hook("preAction", (_, action) => {
    const flag = ["config", "store"].find((name) => name in action.optsWithGlobals());
    if (flag) throw new Error(`--${flag} names a file of the farm, which a client cannot choose`);
  });
  await main(args);
}

export async function main(args = process.argv.slice(2)): Promise<void> {
  // A reader such as `head` has seen enough.
  process.stdout.on("error", () => process.exit());
  try {
    await program.parseAsync(args, { from: "user" });
  } catch (error) {
    console.error(`drover: ${printable((error as Error).message)}`);
    process.exit(1);
  }
}
