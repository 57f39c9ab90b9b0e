import { setImmediate as yieldToOthers } from "node:timers/promises";
import type { Needs } from "../machines/index.ts";
import {
  allowsSubstitutes,
  type Derivation,
  type DerivedPath,
  type LogEvent,
  type StorePath,
} from "../nix/index.ts";
import { needsOf } from "../scheduler/index.ts";
import { DerivationHashes } from "./derivation-hashes.ts";
import type { Downloads } from "./downloads.ts";
import type { GraphStore, OutputPaths } from "./graph-deps.ts";
import { missingDerivation, readBuildable, unsupported } from "./read-buildable.ts";
import { Step } from "./step.ts";

/** Derivations that are read between two turns of the event loop. */
const CHUNK = 200;
const PATHS_PER_QUERY = 5000;

/** A derivation that the planner has met. */
export interface PlanNode {
  readonly drvPath: StorePath;
  /** A floating or deferred output has no path until it has been built. */
  readonly outputs: Map<string, StorePath | undefined>;
  /** Whether the outputs are floating or deferred. */
  readonly floating: boolean;
  readonly allowsSubstitutes: boolean;
  /** For a floating one, the hash in the ids of its realisations. */
  hash?: string;
  substituted?: boolean;
  /** Absent if the store has all the outputs that are wanted of it. */
  step?: Step;
}

export interface Plan {
  readonly nodes: ReadonlyMap<StorePath, PlanNode>;
  readonly steps: readonly Step[];
  readonly downloads: Downloads;
}

export interface PlanContext {
  readonly store: GraphStore;
  readonly maxSteps: number;
  readonly alwaysAllowSubstitutes: boolean;
  /** Whether outputs that a substituter offers are left as downloads, and not fetched at once. */
  readonly defersDownloads?: boolean;
  readonly signal: AbortSignal;
  hold(paths: readonly StorePath[]): Promise<void>;
  report(event: LogEvent): void;
}

interface Want {
  readonly drvPath: StorePath;
  readonly outputs: "all" | readonly string[];
  readonly by?: Step;
}

interface Visit {
  readonly want: Want;
  readonly node: PlanNode;
  readonly paths: readonly (StorePath | undefined)[];
}

/** Notes where floating outputs are, under both ids by which Nix may ask for them. */
export function recordOutputs(
  node: PlanNode,
  outputs: OutputPaths,
  { realisations }: GraphStore,
): void {
  for (const [name, path] of outputs) {
    node.outputs.set(name, path);
    for (const derivation of [node.drvPath, node.hash])
      realisations.set(`${derivation}!${name}`, path);
  }
}

/**
 * Walks from the targets towards their inputs, and stops at outputs that the store has or can
 * substitute. What is left are the steps. Every path that they need is held from then on.
 */
export function planGraph(targets: readonly DerivedPath[], context: PlanContext): Promise<Plan> {
  return new Planner(targets, context).plan();
}

class Planner {
  readonly #nodes = new Map<StorePath, PlanNode>();
  readonly #steps: Step[] = [];
  readonly #wants: Want[] = [];
  readonly #valid = new Set<StorePath>();
  /** Paths that are not built, each with a step that needs it unless the client asked for it. */
  readonly #sources = new Map<StorePath, Step | undefined>();
  readonly #needs = new Map<string, Needs>();

  readonly #fetched = new Set<StorePath>();
  readonly #offered = new Set<StorePath>();
  readonly #downloads = new Map<StorePath, Step[]>();
  readonly #hashes: DerivationHashes;
  #willBuild: Promise<Set<StorePath>> | undefined;

  constructor(
    readonly targets: readonly DerivedPath[],
    readonly context: PlanContext,
  ) {
    this.#hashes = new DerivationHashes(context.store);
  }

  async plan(): Promise<Plan> {
    for (const { path, outputs, dynamic } of this.targets) {
      if (dynamic) throw unsupported("dynamic", path);
      if (outputs) this.#wants.push({ drvPath: path, outputs });
      else this.#sources.set(path, undefined);
    }
    // The store's Nix checks the next chunk while this process parses the present one.
    for (let next = this.#takeChunk(); next; next ??= this.#takeChunk()) {
      const wants = await next;
      next = this.#takeChunk();
      await yieldToOthers(undefined, { signal: this.context.signal });
      await this.#visit(wants);
    }
    await this.#checkSources();
    return { nodes: this.#nodes, steps: this.#steps, downloads: this.#downloads };
  }

  #takeChunk(): Promise<Want[]> | undefined {
    const wants = this.#wants.splice(-CHUNK);
    if (wants.length === 0) return undefined;
    const unread = wants.map(({ drvPath }) => drvPath).filter((path) => !this.#nodes.has(path));
    const checked = this.#checkDerivations([...new Set(unread)]).then(() => wants);
    // It is not awaited if the chunk before it fails.
    checked.catch(() => {});
    return checked;
  }

  async #visit(wants: readonly Want[]): Promise<void> {
    const parsed = new Map<PlanNode, Derivation>();
    const visits: Visit[] = [];
    for (const want of wants) {
      const node = this.#nodes.get(want.drvPath) ?? this.#read(want.drvPath, parsed);
      if (node.floating && !node.hash) await this.#findRealisations(node);
      visits.push({ want, node, paths: wantedPaths(node, want) });
    }
    const known = (node: PlanNode): StorePath[] =>
      [...node.outputs.values()].filter((path) => path !== undefined);
    await this.context.hold([...parsed.keys()].flatMap(known));

    const open = visits.filter(({ node, paths }) => !node.step && !paths.includes(undefined));
    const pathsOf = (some: typeof open): StorePath[] =>
      some.flatMap(({ paths }) => paths as StorePath[]);
    const substitutable = open.filter(({ node }) => node.allowsSubstitutes);
    const isDeferred = ({ node }: Visit): boolean =>
      !!this.context.defersDownloads && !node.floating;
    await this.#findValid(
      pathsOf(open),
      pathsOf(substitutable.filter((visit) => !isDeferred(visit))),
    );
    await this.#findOffered(pathsOf(substitutable.filter(isDeferred)));

    for (const { want, node, paths } of visits) {
      if (!node.step && this.#addDownloads(node, paths, want.by)) continue;
      if (!node.step && paths.every((path) => path && this.#valid.has(path))) {
        if (paths.some((path) => path && this.#fetched.has(path))) node.substituted = true;
        continue;
      }
      if (node.floating && !node.step && (await this.#substituteFloating(node, want))) continue;
      const step = node.step ?? this.#addStep(node, parsed.get(node));
      want.by?.dependOn(step);
    }
  }

  /** Does nothing unless the paths are all valid or offered, and some are only offered. */
  #addDownloads(node: PlanNode, paths: Visit["paths"], by: Step | undefined): boolean {
    const lacking = paths.filter((path) => !path || !this.#valid.has(path)) as StorePath[];
    if (lacking.length === 0 || !lacking.every((path) => this.#offered.has(path))) return false;
    for (const path of lacking) {
      const waiting = this.#downloads.get(path) ?? [];
      if (by) waiting.push(by);
      this.#downloads.set(path, waiting);
    }
    if (by) by.pendingDownloads += lacking.length;
    node.substituted = true;
    return true;
  }

  async #findOffered(paths: readonly StorePath[]): Promise<void> {
    const { store, signal, report } = this.context;
    const unknown = paths.filter((path) => !this.#valid.has(path) && !this.#offered.has(path));
    if (unknown.length === 0) return;
    for (const path of await store.substitutable([...new Set(unknown)], signal, report))
      this.#offered.add(path);
  }

  /** Clients and `--builders` requests register outputs by hash, and not by the .drv's path. */
  async #findRealisations(node: PlanNode): Promise<void> {
    const { realisations } = this.context.store;
    node.hash = await this.#hashes.of(node.drvPath);
    for (const [name, path] of node.outputs)
      if (!path) node.outputs.set(name, realisations.get(`${node.hash}!${name}`));
  }

  /** Asking about one derivation would walk all its inputs, so Nix is asked once for the graph. */
  async #substituteFloating(node: PlanNode, { outputs: wanted }: Want): Promise<boolean> {
    const { store, signal, report, hold } = this.context;
    if (!node.allowsSubstitutes || !store.hasSubstituters) return false;
    this.#willBuild ??= store.willBuild(this.targets, signal, report);
    if ((await this.#willBuild).has(node.drvPath)) return false;
    const names = wanted === "all" ? [...node.outputs.keys()] : wanted;
    const outputs = await store.substituteOutputs(node.drvPath, names, signal, report);
    await hold([...outputs.values()]);
    recordOutputs(node, outputs, store);
    for (const path of outputs.values()) this.#valid.add(path);
    node.substituted = outputs.size > 0;
    return node.substituted;
  }

  #read(path: StorePath, parsed: Map<PlanNode, Derivation>): PlanNode {
    const { store } = this.context;
    const drvPath = detached(path);
    const derivation = readBuildable(store, drvPath);
    const outputs = derivation.outputs.map(({ name, path: declared }) => {
      const known = declared ? detached(declared) : store.realisations.get(`${drvPath}!${name}`);
      return [detached(name), known] as const;
    });
    const node: PlanNode = {
      drvPath,
      outputs: new Map(outputs),
      floating: derivation.outputs.some((output) => !output.path),
      allowsSubstitutes: this.context.alwaysAllowSubstitutes || allowsSubstitutes(derivation),
    };
    this.#nodes.set(drvPath, node);
    parsed.set(node, derivation);
    return node;
  }

  #addStep(node: PlanNode, parsed: Derivation | undefined): Step {
    const { store, maxSteps } = this.context;
    if (this.#steps.length >= maxSteps) {
      throw new Error(
        `the graph has more than ${maxSteps} steps to build (gateway.maxSteps). Build it in parts`,
      );
    }
    const derivation = parsed ?? store.readDerivation(node.drvPath);
    const step = new Step(node.drvPath, this.#sharedNeeds(derivation));
    // Its resolved form may be in a cache, and the store can ask only once it has the inputs.
    step.waitsForSavedInputs = node.floating && node.allowsSubstitutes && store.hasSubstituters;
    node.step = step;
    this.#steps.push(step);
    for (const path of derivation.inputs) {
      if (!this.#sources.has(path)) this.#sources.set(detached(path), step);
    }
    for (const [drvPath, outputs] of derivation.inputDerivations) {
      const input = this.#nodes.get(drvPath);
      const want = { drvPath: input?.drvPath ?? detached(drvPath), outputs, by: step };
      if (input?.step && outputs.every((name) => input.outputs.has(name)))
        step.dependOn(input.step);
      else this.#wants.push(want);
    }
    return step;
  }

  #sharedNeeds(derivation: Derivation): Needs {
    const key = JSON.stringify(needsOf(derivation));
    const needs = this.#needs.get(key) ?? (JSON.parse(key) as Needs);
    this.#needs.set(key, needs);
    return needs;
  }

  /** Notes which of the paths are valid, after trying to substitute those that may be. */
  async #findValid(
    paths: readonly StorePath[],
    substitutable: readonly StorePath[],
  ): Promise<void> {
    const { store, signal, report } = this.context;
    const lacking = (some: readonly StorePath[]): StorePath[] =>
      [...new Set(some)].filter((path) => !this.#valid.has(path));
    for (const path of await store.validPaths(lacking(paths), signal)) this.#valid.add(path);
    const fetched = await store.substitute(lacking(substitutable), signal, report);
    for (const path of fetched) {
      this.#valid.add(path);
      this.#fetched.add(path);
    }
  }

  /** The store checks a .drv's output paths when it accepts it, so only valid ones are read. */
  async #checkDerivations(paths: readonly StorePath[]): Promise<void> {
    const { store, signal } = this.context;
    await this.context.hold(paths);
    const valid = await store.validPaths(paths, signal);
    const invalid = paths.find((path) => !valid.has(path));
    if (invalid) throw missingDerivation(invalid);
  }

  async #checkSources(): Promise<void> {
    for (const paths = [...this.#sources.keys()]; paths.length > 0; ) {
      const some = paths.splice(-PATHS_PER_QUERY);
      await this.context.hold(some);
      await this.#findValid(some, some);
      const missing = some.find((path) => !this.#valid.has(path));
      if (!missing) continue;
      const step = this.#sources.get(missing);
      const what = step ? `'${missing}', an input of '${step.drvPath}',` : `'${missing}'`;
      throw new Error(
        `${what} is not in the gateway's store, and no trusted substituter has it. ` +
          'Build it there, or send it with "nix copy --to"',
      );
    }
  }
}

function wantedPaths({ drvPath, outputs }: PlanNode, want: Want): (StorePath | undefined)[] {
  if (want.outputs === "all") return [...outputs.values()];
  const unknown = want.outputs.find((name) => !outputs.has(name));
  if (unknown !== undefined) throw new Error(`'${drvPath}' has no output named '${unknown}'`);
  return want.outputs.map((name) => outputs.get(name));
}

/** A part of a string keeps the whole alive, which here is a .drv file. A copy does not. */
function detached<T extends string>(text: T): T {
  return Buffer.from(text, "latin1").toString("latin1") as T;
}
