import { quote } from "shlex";

const KIB = 1024;
const MAX_STORE_LENGTH = 1024;
const PRESSURE_LEVELS = { 1: "normal", 2: "warning", 4: "critical" } as const;

/** What one sample has shown of a machine. Whatever it did not tell is missing. */
export interface Readings {
  readonly cpus?: number;
  /** Over the last minute. */
  readonly loadAverage?: number;
  readonly memoryBytes?: number;
  /** Includes caches that the kernel would give up. */
  readonly freeMemoryBytes?: number;
  /** On Linux: the percentage of the last 10 s in which some process was waiting for memory. */
  readonly memoryPressure?: number;
  /** On macOS, which gives no percentage. */
  readonly memoryPressureLevel?: "normal" | "warning" | "critical";
  /** Of the file system that holds the store. */
  readonly storeBytes?: number;
  readonly freeStoreBytes?: number;
}

export interface Sample {
  readonly readings: Readings;
  /** The store that was measured. Passing it to the next script spares a run of Nix. */
  readonly store: string | undefined;
}

const ASK_NIX_FOR_STORE =
  "$(nix --extra-experimental-features nix-command show-config </dev/null | " +
  "sed -n 's/^store = //p')";

/** A POSIX shell script that only reads. Without `store`, the builder's Nix is asked for it. */
export function sampleScript(store: string | undefined): string {
  return `{
export LC_ALL=C PATH="$PATH:/usr/sbin:/sbin"
if [ "$(uname -s)" = Darwin ]; then
  sysctl vm.loadavg hw.ncpu hw.memsize kern.memorystatus_vm_pressure_level
  vm_stat
else
  echo "loadavg: $(cat /proc/loadavg)"
  echo "cpus: $(grep -c '^cpu[0-9]' /proc/stat)"
  cat /proc/meminfo /proc/pressure/memory /proc/spl/kstat/zfs/arcstats
fi
store=${store === undefined ? ASK_NIX_FOR_STORE : quote(store)}
printf 'store: %s\\n' "$store"
case $store in
  *[?\\&]root=*) root=\${store#*[?&]root=}; root=\${root%%&*} ;;
  /* | local:///*) root=\${store#local://}; root=\${root%%[?]*} ;;
  *) root= ;;
esac
df -Pk "$root\${NIX_STORE_DIR:-/nix/store}"
} 2>/dev/null`;
}

/** Returns nothing if the output holds no reading at all. */
export function parseSample(output: string): Sample | undefined {
  const all = { ...parseLinux(output), ...parseDarwin(output), ...parseDf(output) };
  if (Object.keys(all).length === 0) return undefined;
  const store = /^store: (.*)$/m.exec(output)?.[1];
  return { readings: all, store: store && store.length > MAX_STORE_LENGTH ? undefined : store };
}

function parseLinux(output: string): Readings {
  const available = numberAfter("MemAvailable:", output, KIB);
  // ZFS gives its cache up on demand, down to `c_min`, but the kernel counts it as used.
  const zfsCache = (numberAfter("size +4", output) ?? 0) - (numberAfter("c_min +4", output) ?? 0);
  return withoutGaps({
    cpus: numberAfter("cpus:", output) || undefined,
    loadAverage: numberAfter("loadavg:", output),
    memoryBytes: numberAfter("MemTotal:", output, KIB) || undefined,
    freeMemoryBytes: available === undefined ? undefined : available + Math.max(0, zfsCache),
    memoryPressure: numberAfter("some avg10=", output),
  });
}

function parseDarwin(output: string): Readings {
  const pageBytes = numberAfter("Mach Virtual Memory Statistics: \\(page size of", output);
  const bytesIn = (state: string): number => numberAfter(`Pages ${state}:`, output, pageBytes) ?? 0;
  const level = numberAfter("kern\\.memorystatus_vm_pressure_level:", output);
  return withoutGaps({
    cpus: numberAfter("hw\\.ncpu:", output) || undefined,
    loadAverage: numberAfter("vm\\.loadavg: \\{", output),
    memoryBytes: numberAfter("hw\\.memsize:", output) || undefined,
    freeMemoryBytes: pageBytes && bytesIn("free") + bytesIn("inactive") + bytesIn("speculative"),
    memoryPressureLevel: PRESSURE_LEVELS[level as keyof typeof PRESSURE_LEVELS],
  });
}

/** The names of a file system and of its mount point may have spaces in them. */
function parseDf(output: string): Readings {
  const [, total, free] = / (\d{1,15}) +\d{1,15} +(-?\d{1,15}) +\d{1,3}% +\//.exec(output) ?? [];
  if (!Number(total)) return {};
  return { storeBytes: Number(total) * KIB, freeStoreBytes: Math.max(0, Number(free)) * KIB };
}

/** `label` is a regular expression for the start of a line. */
function numberAfter(label: string, output: string, unit = 1): number | undefined {
  const pattern = new RegExp(`^${label} *(\\d{1,15}(?:\\.\\d{1,6})?)(?!\\d)`, "m");
  const digits = pattern.exec(output)?.[1];
  return digits === undefined ? undefined : Number(digits) * unit;
}

function withoutGaps(readings: Readings): Readings {
  return Object.fromEntries(Object.entries(readings).filter(([, value]) => value !== undefined));
}
