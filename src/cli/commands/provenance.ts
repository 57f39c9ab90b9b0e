import { queryOnlineOrOffline } from "../offline-query.ts";
import { storePathArgument } from "../store-path-argument.ts";

export async function provenance(argument: string, options: { config?: string }): Promise<void> {
  const path = storePathArgument(argument);
  const { envelope } = await queryOnlineOrOffline("provenance", path, options.config);
  if (envelope === undefined) {
    throw new Error(
      `there is no provenance for ${path}. It is kept for outputs that were built through this ` +
        "scheduler while it had [provenance], until provenance.maxSize is reached",
    );
  }
  process.stdout.write(envelope);
}
