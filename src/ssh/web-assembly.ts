let usable: boolean | undefined;

/**
 * Whether this process can run WebAssembly, which `ssh2` and `fetch` need to make connections. Node
 * reserves 10 GB of address space for it, and a lower `ulimit -v` forbids that.
 */
export function canRunWebAssembly(): boolean {
  usable ??= canReserveMemory();
  return usable;
}

function canReserveMemory(): boolean {
  const { WebAssembly } = globalThis as {
    WebAssembly?: { Memory: new (pages: { initial: number }) => object };
  };
  try {
    return WebAssembly !== undefined && Boolean(new WebAssembly.Memory({ initial: 1 }));
  } catch {
    return false;
  }
}
