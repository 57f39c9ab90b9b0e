import type { ConnectionOptions, Store } from "../../nix/index.ts";
import type { Channel } from "../../ssh/index.ts";
import { waitAtMost } from "../../time/index.ts";
import type { LinkCodec, TransferRequest } from "./scripts.ts";
import { CODECS, READY } from "./scripts.ts";

const MAX_LINE_BYTES = 100;

/** A transfer's script, once it has said that it is ready. */
export interface StartedTransfer {
  readonly channel: Channel;
  readonly codecs: readonly LinkCodec[];
}

/** What one client can do at the far end of a link. Each returns nothing if it is not offered. */
export interface FarEnd {
  startTransfer(request: TransferRequest): Promise<StartedTransfer | undefined>;
  /** Starts Nix on a login that SSH itself compresses. */
  openCompressed(): Promise<Store | undefined>;
}

/** Consumes the script's first line. Anything else that answers is hung up on. */
export async function awaitReady(
  channel: Channel,
  { clock, stallMs }: Pick<ConnectionOptions, "clock" | "stallMs">,
): Promise<StartedTransfer | undefined> {
  const { stdin, stdout } = channel;
  stdin.on("error", () => {});
  const firstLine = new Promise<string>((resolve) => {
    let received = Buffer.alloc(0);
    const receive = (bytes: Buffer): void => {
      received = Buffer.concat([received, bytes]);
      const end = received.indexOf("\n");
      if (end < 0 && received.length < MAX_LINE_BYTES) return;
      stdout.pause().off("data", receive);
      if (end + 1 < received.length) stdout.unshift(received.subarray(end + 1));
      resolve(received.toString("latin1", 0, Math.max(0, end)));
    };
    stdout.on("data", receive);
    void channel.ended.then(() => resolve(""));
  });
  channel.stderr.resume();
  const [word, ...codecs] = ((await waitAtMost(clock, stallMs, firstLine)) ?? "").split(" ");
  if (word === READY) return { channel, codecs: CODECS.filter((codec) => codecs.includes(codec)) };
  channel.close();
  return undefined;
}
