import { quote } from "shlex";
import type { StorePath } from "../nix/index.ts";
import type { BuilderEntry } from "../scheduler/index.ts";
import { type LocalNix, SessionScope } from "../stores/index.ts";

const DONE = "drover-deleted";
const MAX_QUOTED_CHARS = 300;

/**
 * Deletes paths from a builder, and throws unless they are gone. The serve protocol cannot delete,
 * so there it takes a shell.
 */
export async function deleteOnBuilder(
  { builder, machine: { address } }: BuilderEntry,
  paths: readonly StorePath[],
  nix: LocalNix,
  signal: AbortSignal,
): Promise<void> {
  // A session pins what it has touched, so this needs new ones.
  const scope = new SessionScope(nix);
  const access = builder.accessFor(scope);
  try {
    await access.sessions.use(signal, async ({ store }) => {
      if (store.deletePaths) await store.deletePaths(paths);
      else if (address.kind === "ssh") {
        const { remoteProgram = "nix-store", remoteStore } = address;
        const words = [...(remoteStore ? ["--store", remoteStore] : []), "--delete", ...paths];
        const command = `${remoteProgram} ${words.map((word) => quote(word)).join(" ")}`;
        const output = await access.runScript(`${command} </dev/null 2>&1 && echo ${DONE}`);
        if (output === undefined) throw new Error("deleting takes ssh-ng:// or a shell there");
        if (!output.includes(DONE)) throw new Error(output.trim().slice(-MAX_QUOTED_CHARS));
      }
      const [left] = await store.pin(paths);
      await store.connection.end();
      if (left) throw new Error(`${left} is still valid`);
    });
  } finally {
    scope.close();
  }
}
