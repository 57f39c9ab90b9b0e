import type { Connection } from "./connection.ts";
import { readNar } from "./nar.ts";
import type { PathData, PathInfo } from "./path-info.ts";

interface ExportSteps {
  request(info: PathInfo): Buffer;
  /** Consumes whatever comes before the NAR. */
  preamble?(): Promise<void>;
}

/** Asks for all the NARs at once and hands them out as they come. */
export async function* exportInOrder(
  connection: Connection,
  infos: readonly PathInfo[],
  { request, preamble }: ExportSteps,
): AsyncGenerator<PathData> {
  let unread = infos.length;
  async function* nar(info: PathInfo): AsyncGenerator<Buffer> {
    await preamble?.();
    yield* readNar(connection.reader, info.narSize);
    unread--;
  }
  connection.post(Buffer.concat(infos.map(request)));
  try {
    for (const info of infos) yield { info, nar: connection.stream(nar(info)) };
  } finally {
    if (unread > 0) connection.close();
  }
}

interface ImportSteps {
  send(path: PathData): Promise<void>;
  /** Consumes the store's answer to one path. */
  confirm(info: PathInfo): Promise<void>;
}

/** Sends paths back to back and reads the answers meanwhile, so that latency is paid once. */
export function importInOrder(
  connection: Connection,
  paths: AsyncIterable<PathData>,
  { send, confirm }: ImportSteps,
): Promise<void> {
  return connection.exchange(async () => {
    let confirmed = Promise.resolve();
    let failure: Error | undefined;
    const confirmOrClose = (info: PathInfo): Promise<void> =>
      connection
        .exchange(() => confirm(info))
        .catch((error: Error) => {
          failure ??= error;
        });
    try {
      for await (const path of paths) {
        confirmed = confirmed.then(() => (failure ? undefined : confirmOrClose(path.info)));
        await send(path);
      }
    } catch (error) {
      // If the source failed, nothing else would end the wait for an answer. If the store did, its
      // answer says why.
      if (connection.open) connection.close(error as Error);
      await confirmed;
      throw failure ?? error;
    }
    await confirmed;
    if (failure) throw failure;
    connection.settled();
  });
}
