import type { StorePath } from "../../nix/index.ts";
import { type PathData, type PathInfo, type Store, totalNarSize } from "../../nix/index.ts";
import type { CopyPart } from "../../stores/index.ts";
import { detachedPipesOf } from "../detached/detached-pipes.ts";
import type { SessionAttempt } from "./attempt.ts";
import { awaitLink, isLinkFailure } from "./await-link.ts";
import { copyParts } from "./copy-parts.ts";

/** Up to this size, outputs come through a detached session, which saves starting another. */
const MAX_SPOOLED_BYTES = 64 * 1024;
/** A builder whose Nix dies at the same byte each time must not keep a build for ever. */
const MAX_OUTAGES_WITHOUT_PROGRESS = 3;

/** Reads a finished build's outputs from its builder, and goes on after a lost link. */
export class OutputSource {
  #outages = 0;

  /** `since` is when the build began. */
  constructor(
    readonly attempt: SessionAttempt,
    readonly since: number,
  ) {}

  async ask<T>(question: (store: Store) => Promise<T>): Promise<T> {
    for (;;) {
      try {
        const { store, giveBack } = await this.#borrow(0);
        return await question(store).finally(giveBack);
      } catch (error) {
        await this.#recover(error);
      }
    }
  }

  async *export(infos: readonly PathInfo[]): AsyncGenerator<PathData> {
    const far = {
      pin: (paths: readonly StorePath[]) => this.ask((store) => store.pin(paths)),
      pathInfos: (paths: readonly StorePath[]) => this.ask((store) => store.pathInfos(paths)),
    };
    for await (const part of copyParts(this.attempt, "download", infos, far))
      yield* this.#exportPart(part);
  }

  /**
   * After a lost link or a failure of `via`, the NAR is asked for again, whole, and what has been
   * passed on is skipped.
   */
  async *#exportPart({ infos, via }: CopyPart): AsyncGenerator<PathData> {
    let encoded = via?.exportPaths(infos)[Symbol.asyncIterator]();
    let open: { paths: AsyncIterator<PathData>; giveBack(): void } | undefined;
    const close = async (): Promise<void> => {
      const { paths, giveBack } = open ?? {};
      open = undefined;
      await paths?.return?.();
      giveBack?.();
    };
    async function* nar(this: OutputSource, index: number): AsyncGenerator<Buffer> {
      for (let passed = 0; ; ) {
        try {
          open ??= encoded
            ? { paths: encoded, giveBack() {} }
            : await this.#openExport(infos.slice(index));
          let received = 0;
          for await (const chunk of ((await open.paths.next()).value as PathData).nar) {
            received += chunk.length;
            if (received <= passed) continue;
            const fresh = chunk.subarray(passed - received);
            passed = received;
            this.#outages = 0;
            yield fresh;
          }
          return;
        } catch (error) {
          await close();
          if (!encoded) await this.#recover(error);
          encoded = undefined;
        }
      }
    }
    try {
      for (const [index, info] of infos.entries()) yield { info, nar: nar.call(this, index) };
    } finally {
      await close();
    }
  }

  async #openExport(
    infos: readonly PathInfo[],
  ): Promise<{ paths: AsyncIterator<PathData>; giveBack(): void }> {
    const { store, giveBack } = await this.#borrow(totalNarSize(infos));
    return { paths: store.exportPaths(infos)[Symbol.asyncIterator](), giveBack };
  }

  async #borrow(bytes: number): Promise<{ store: Store; giveBack(): void }> {
    const { session, access, task, replayed } = this.attempt;
    const { store } = session;
    const fits = bytes <= MAX_SPOOLED_BYTES || !detachedPipesOf(store);
    if (fits && !replayed && store.connection.open) return { store, giveBack() {} };
    const borrowed = await access.copySessions.borrow(task.signal);
    return { store: borrowed.session.store, giveBack: borrowed.giveBack };
  }

  async #recover(error: unknown): Promise<void> {
    const { attempt, since } = this;
    const { session, access, task, settings } = attempt;
    const pipes = detachedPipesOf(session.store);
    // A detached session that has ended has done its own waiting.
    const isOver = !settings.detach || (pipes && !session.store.connection.open);
    const isFinal = (failure: unknown): boolean => !isLinkFailure(failure, attempt);
    if (isOver || isFinal(error) || ++this.#outages > MAX_OUTAGES_WITHOUT_PROGRESS) throw error;
    access.copySessions.closeIdle();
    // The detached session has lost the same link, and tells the client.
    await awaitLink(attempt, { since, isFinal, isSilent: pipes !== undefined }, () =>
      access.copySessions.use(task.signal, async () => {}),
    );
  }
}
