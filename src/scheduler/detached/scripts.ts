// The shell text that lets a Nix session on a builder outlive its SSH channel. It needs only POSIX
// tools. Each session has a private directory:
//
//   in                  A FIFO, and Nix's input. Nix stops its build when the last writer has gone.
//   lease               The process id of a `sleep` that holds `in` open.
//   out.fifo, err.fifo  Nix's outputs. `tee` copies them to `out` and `err`, and to the channel.
//   attached            The process ids of the shell and the two programs that serve a channel.
//   seq                 The number of the last command that was carried out.
//   alive               A FIFO that has a reader for as long as the session exists.
//
// The channel's input goes to a shell, and Nix's requests travel as `printf` commands. So a request
// arrives whole or not at all, and the same channel can renew the lease or stop the session.

import { quote } from "shlex";

/** How many bytes of each of Nix's two outputs have been received. */
export interface SpoolPosition {
  stdout: number;
  stderr: number;
}

export interface ScriptOptions {
  /** Hexadecimal digits. */
  readonly id: string;
  readonly leaseSeconds: number;
}

/** On standard error, it says where Nix's output begins, and later answers `FLUSH`. */
export const MARKER = Buffer.from("\xffdrover-marker\n", "latin1");

/** From here on, the end of the channel leaves the session running. */
export const HOLD = "held=1";
export const RELEASE = "held=";
export const STOP = "held=; exit 0";
export const RENEW = "renew";
export const FLUSH = "flush";

/** Well below the limit on one argument, for shells whose `printf` is a program. */
const BYTES_PER_PRINTF = 16 * 1024;
const BEFORE_DIGIT = spellingsOfBytes(3);
const BEFORE_OTHER = spellingsOfBytes(1);
const PRINT_MARKER = printf(MARKER);

/** A command that prints these bytes. */
export function printf(bytes: Buffer): string {
  let escaped = "";
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] as number;
    const next = bytes[at + 1] ?? 0;
    // A short escape would take a digit after it for its own, and a first dash is an option.
    const spellings = next >= 0x30 && next <= 0x39 ? BEFORE_DIGIT : BEFORE_OTHER;
    escaped += at === 0 && byte === 0x2d ? "\\055" : spellings[byte];
  }
  return `printf '${escaped}'`;
}

/** A command that gives these bytes to Nix. */
export function sendCommand(bytes: Buffer): string {
  const parts: string[] = [];
  for (let at = 0; at < bytes.length; at += BYTES_PER_PRINTF)
    parts.push(`${printf(bytes.subarray(at, at + BYTES_PER_PRINTF))} 1<>in`);
  return parts.join("; ");
}

/** The braces keep a shell from running a line that was cut short. */
export function commandLine(command: string, seq?: number): string {
  return `{ ${command}${seq === undefined ? "" : `; echo ${seq} 1<>seq`}; }\n`;
}

/**
 * Prints "started" and runs `command`, or prints "unable". Nix runs in the foreground, because a
 * background job ignores SIGINT, and builds would inherit that. `cat` stands between `tee` and the
 * channel so that something can be killed when the channel is stuck.
 */
export function startScript({ id, leaseSeconds }: ScriptOptions, command: string): string {
  return `{
d=${directory(id)}
if ! { command -v tee && command -v tail && mkdir -m 700 "$d" && echo 0 >"$d/seq" &&
  mkfifo "$d/in" "$d/out.fifo" "$d/err.fifo" "$d/alive"; } >/dev/null 2>&1
then rm -rf "$d"; echo drover unable; exit
fi
echo drover started; ${PRINT_MARKER} >&2
(trap '' PIPE; exec tee "$d/out") 2>/dev/null <"$d/out.fifo" | cat 2>/dev/null &
relays=$!
(trap '' PIPE; exec tee "$d/err") 2>/dev/null <"$d/err.fifo" | cat >&2 2>/dev/null &
relays="$relays $!"
exec 3<&0 </dev/null >/dev/null 2>&1 4<>"$d/in" 5<"$d/in"
sleep ${leaseSeconds} 3<&- 5<&- &
echo $! >"$d/lease"
exec 4<&-
d=$d relays=$relays /bin/sh <&3 3<&- 5<&- &
echo $! $relays >"$d/attached"
exec 3<&- 4<>"$d/alive"
(eval ${quote(command)}) <&5 >"$d/out.fifo" 2>"$d/err.fifo" 4<&- 5<&-
code=$?
read -r attached <"$d/attached"; read -r lease <"$d/lease"
rm -rf "$d"; kill $lease
[ -z "$attached" ] || { sleep 2; kill -9 $attached; } &
exit $code
}
`;
}

/**
 * Prints "attached" with the number in `seq`, and then Nix's outputs from `from` on. It prints
 * "gone" if the session has ended, or if a full disk has cut its output short.
 */
export function attachScript(options: ScriptOptions, from: SpoolPosition): string {
  return `{
d=${directory(options.id)} held= relays=
exec 3>&2 2>/dev/null
[ -O "$d" ] && [ ! -h "$d" ] || { echo drover gone; exit; }
(exec 5<>"$d/alive" 6>"$d/alive" 5<&-; echo >&6) || { rm -rf "$d"; echo drover gone; exit; }
${definitions(options)}
read -r attached <attached; kill -9 $attached; echo $$ >attached
[ $(wc -c <out) -ge ${from.stdout} ] || { echo drover gone; exit; }
from=$(wc -c <err); [ $from -lt ${from.stderr} ] || from=${from.stderr}
${HOLD}; read -r seq <seq
echo drover attached $seq; ${PRINT_MARKER} >&3
tail -c +${from.stdout + 1} -f out 3>&- &
relays=$!
tail -c +$((from + 1)) -f err >&3 &
relays="$relays $!"
exec >/dev/null 3>&-
echo $$ $relays >attached; ${RENEW}
}
`;
}

/**
 * What the shell that reads our commands must know first. Files are overwritten in place, which
 * works on a full disk too.
 */
export function definitions({ leaseSeconds }: ScriptOptions): string {
  return `cd "$d" || exit
end_lease() { read -r lease <lease; echo $1 1<>lease; kill $lease; }
renew() { { sleep ${leaseSeconds} & } 4<>in; end_lease $!; }
flush() { ${PRINT_MARKER} 1<>err.fifo; }
leave() {
  [ -p in ] || return 0
  read -r shell _ <attached
  if [ "$shell" = $$ ]; then echo 1<>attached; [ "$held" ] || end_lease; fi
  kill $relays
}
trap leave EXIT`;
}

function directory(id: string): string {
  return `\${TMPDIR:-/tmp}/drover-${id}`;
}

/** How each byte is written in a quoted format of `printf`. */
function spellingsOfBytes(leastDigits: number): string[] {
  return Array.from({ length: 256 }, (_, byte) => {
    const character = String.fromCharCode(byte);
    const isPlain = /[ -$&(-[\]-~]/.test(character);
    return isPlain ? character : `\\${byte.toString(8).padStart(leastDigits, "0")}`;
  });
}
