import pLimit from "p-limit";
import type { GatewayStore } from "../gateway/index.ts";
import { type PathData, parseStorePath, type StorePath } from "../nix/index.ts";
import { stateDir } from "../relay/index.ts";
import { checkPinName, type Pin, PinFiles } from "../state/index.ts";
import { closureOf, copyPaths, type Hold, LocalStore } from "../stores/index.ts";
import type { Clock } from "../time/index.ts";
import { ownNix } from "./installed-nix.ts";
import type { UploadService } from "./uploads.ts";

export interface PinRequest {
  readonly name: string;
  readonly paths: readonly string[];
  /** A store of this host, from which the gateway's store gets what it lacks. */
  readonly from?: string;
}

interface PinComponents {
  readonly clock: Clock;
  readonly gateway: { store(): Promise<GatewayStore> };
  readonly uploads: Pick<UploadService, "addPin">;
}

/** Keeps named closures in the gateway's store and in the caches. It changes one pin at a time. */
export class Pins {
  readonly files = new PinFiles(stateDir());
  readonly #inTurn = pLimit(1);

  constructor(readonly components: PinComponents) {}

  /** Returns the pin with the caches that it is queued for. */
  async pin(
    { name, from, ...request }: PinRequest,
    client = "local",
  ): Promise<Pin & { caches: string[] }> {
    checkPinName(name);
    await this.#ownerOf(name, client);
    const { gateway, uploads, clock } = this.components;
    const paths = [...new Set(request.paths.map(parseStorePath))];
    const store = await gateway.store();
    const done = new AbortController();
    const { signal } = done;
    try {
      const hold = store.holdUntil(signal);
      await hold.add(paths);
      const lacking = async (): Promise<StorePath[]> => {
        const valid = await store.validPaths(paths, signal);
        return paths.filter((path) => !valid.has(path));
      };
      if (from) await this.#copy(await lacking(), from, store, hold, signal);
      await store.substitute(await lacking(), signal);
      const [absent] = await lacking();
      if (absent)
        throw new Error(`${absent} is not in the farm's store, and no substituter has it`);
      return await this.#inTurn(async () => {
        const owner = await this.#ownerOf(name, client);
        if (owner !== client) await uploads.addPin(name, [], store.paths, owner);
        const pin = { name, paths, pinnedAt: clock.now(), client };
        store.setRoots(name, paths);
        await this.files.set(pin);
        return { ...pin, caches: await uploads.addPin(name, paths, store.paths, client) };
      });
    } finally {
      done.abort();
    }
  }

  unpin(name: string, client = "local"): Promise<void> {
    const { gateway, uploads } = this.components;
    return this.#inTurn(async () => {
      if (!this.files.has(name))
        throw new Error(`there is no pin "${name}". "drover pin" lists them`);
      const store = await gateway.store();
      await uploads.addPin(name, [], store.paths, await this.#ownerOf(name, client));
      store.setRoots(name, []);
      await this.files.delete(name);
    });
  }

  /** The client in whose caches a pin is. Only that client and the operator may change it. */
  async #ownerOf(name: string, caller: string): Promise<string> {
    const isOperator = caller === "local";
    // A damaged pin is mended by replacing it.
    const all = await this.files.all().catch((error) => (isOperator ? [] : Promise.reject(error)));
    const owner = all.find((pin) => pin.name === name)?.client ?? caller;
    if (owner === caller || isOperator) return owner;
    throw new Error(`the pin "${name}" is somebody else's`);
  }

  async #copy(
    paths: readonly StorePath[],
    uri: string,
    store: GatewayStore,
    hold: Hold,
    signal: AbortSignal,
  ): Promise<void> {
    if (paths.length === 0) return;
    const source = new LocalStore({ uri, nix: ownNix() }, this.components.clock);
    const sourceHold = source.holds.take();
    try {
      await sourceHold.add(paths);
      const closure = await closureOf(
        source,
        [...(await source.validPaths(paths, signal))],
        signal,
      );
      await hold.add(closure.map(({ path }) => path));
      const valid = await store.validPaths(
        closure.map(({ path }) => path),
        signal,
      );
      const target = {
        importPaths: (data: AsyncIterable<PathData>) => store.import(data, "unchecked", signal),
      };
      await copyPaths(
        source,
        target,
        closure.filter(({ path }) => !valid.has(path)),
        { signal },
      );
    } finally {
      sourceHold.release();
      source.close();
    }
  }
}
