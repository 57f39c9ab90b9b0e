/** A `Store` in memory. `paths` holds its valid paths, and `calls` the names of what was asked. */
export function fakeStore(paths = new Map()) {
  const connection = {
    open: true,
    reusable: true,
    close: () => Object.assign(connection, { open: false }),
  };
  const calls = [];
  return {
    connection,
    calls,
    paths,
    canSubstitute: true,
    async pin(wanted) {
      calls.push("pin");
      return new Set(wanted.filter((path) => paths.has(path)));
    },
    async pathInfos(wanted) {
      return wanted.flatMap((path) => paths.get(path) ?? []);
    },
    async *exportPaths(infos) {
      for (const info of infos) yield { info, nar: [Buffer.alloc(info.narSize)] };
    },
    async importPaths(data, imported) {
      for await (const { info, nar } of data) {
        for await (const _ of nar);
        calls.push(`import ${info.path}`);
        paths.set(info.path, info);
        imported?.(info);
      }
    },
  };
}
