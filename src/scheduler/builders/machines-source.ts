import { type MachineList, parseBuilders, readTextFile } from "../../machines/index.ts";

/** A `builders` value that is parsed again only when a file that it includes has changed. */
export class MachinesSource {
  readonly #files = new Map<string, string | undefined>();
  #list: MachineList | undefined;

  constructor(
    readonly builders: string,
    readonly localSystem: string,
  ) {}

  /** Returns the same object for as long as nothing has changed. */
  read(): MachineList {
    if (this.#list && [...this.#files].every(([path, seen]) => snapshot(path) === seen))
      return this.#list;
    this.#files.clear();
    const readFile = (path: string): string | undefined => {
      this.#files.set(path, snapshot(path));
      return readTextFile(path);
    };
    this.#list = parseBuilders(this.builders, { localSystem: this.localSystem, readFile });
    return this.#list;
  }
}

/** Contents, not times: an edit can come within one tick of the file system's clock. */
function snapshot(path: string): string | undefined {
  try {
    return readTextFile(path);
  } catch (error) {
    return `\0${error}`;
  }
}
