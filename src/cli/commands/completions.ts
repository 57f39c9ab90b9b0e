import type { Command, Option } from "commander";
import { quote } from "shlex";

const SHELLS = { bash, zsh, fish };

/** Prints a script that is made from the commands' own definitions. */
export function completions(shell: keyof typeof SHELLS, _: object, { parent }: Command): void {
  console.log(SHELLS[shell](parent?.commands ?? []));
}

function optionsOf(command: Command): Option[] {
  const all = [command, ...command.commands].flatMap(({ options }) => options);
  return all.filter(({ hidden }) => !hidden);
}

/** The words that may follow a command, other than options. */
function wordsOf({ commands, registeredArguments }: Command): string[] {
  return [...commands.map((each) => each.name()), ...(registeredArguments[0]?.argChoices ?? [])];
}

/** Where nothing matches, bash completes file names. */
function bash(commands: readonly Command[]): string {
  const cases = commands.flatMap((command) => {
    const options = optionsOf(command);
    const withValue = options.filter(({ required }) => required);
    const flags = [...options.map(({ long }) => long), "--help"];
    return [
      ...withValue.map(
        ({ long, argChoices = [] }) =>
          `${command.name()},${long},*) words="${argChoices.join(" ")}" ;;`,
      ),
      `${command.name()},*,-*) words="${flags.join(" ")}" ;;`,
      `${command.name()},${command.name()},*) words="${wordsOf(command).join(" ")}" ;;`,
    ];
  });
  return `_drover() {
  local words=
  if [ "$COMP_CWORD" = 1 ]; then
    words="${commands.map((command) => command.name()).join(" ")} --help --version"
  else
    case "\${COMP_WORDS[1]},$3,$2" in
      ${cases.join("\n      ")}
    esac
  fi
  COMPREPLY=($(compgen -W "$words" -- "$2"))
}
complete -o default -F _drover drover`;
}

function zsh(commands: readonly Command[]): string {
  const specOf = ({ long, description, required, argChoices }: Option): string => {
    const value = required ? `:value:${argChoices ? `(${argChoices.join(" ")})` : "_files"}` : "";
    return quote(`*${long}[${description.replace(/[[\]:]/g, "\\$&")}]${value}`);
  };
  const cases = commands.map((command) => {
    const words = wordsOf(command);
    const first = words.length > 0 ? [`'1:argument:(${words.join(" ")})'`] : [];
    const specs = [...optionsOf(command).map(specOf), "--help", ...first, "'*:file:_files'"];
    return `${command.name()}) _arguments ${specs.join(" ")} ;;`;
  });
  const names = commands.map((command) => quote(`${command.name()}:${command.description()}`));
  return `#compdef drover
if (( CURRENT == 2 )); then
  local -a names=(
    ${names.join("\n    ")}
  )
  _describe command names
else
  shift words
  (( CURRENT-- ))
  case $words[1] in
    ${cases.join("\n    ")}
  esac
fi`;
}

function fish(commands: readonly Command[]): string {
  const lines = commands.flatMap((command) => {
    const within = `-n '__fish_seen_subcommand_from ${command.name()}'`;
    const words = wordsOf(command);
    return [
      `-n __fish_use_subcommand -f -a ${command.name()} -d ${quote(command.description())}`,
      ...(words.length > 0 ? [`${within} -a '${words.join(" ")}'`] : []),
      ...optionsOf(command).map(({ long = "", description, required, argChoices }) => {
        const value = argChoices ? ` -x -a '${argChoices.join(" ")}'` : required ? " -r" : "";
        return `${within} -l ${long.slice(2)}${value} -d ${quote(description)}`;
      }),
    ];
  });
  return lines.map((line) => `complete -c drover ${line}`).join("\n");
}
