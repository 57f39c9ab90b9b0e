interface Link<T> {
  readonly item: T;
  before?: Link<T>;
  after?: Link<T>;
}

/** First in, first out, with removal from anywhere, all in constant time. A `Set` finds its first item in linear time. */
export class FifoQueue<T> {
  readonly #links = new Map<T, Link<T>>();
  #first: Link<T> | undefined;
  #last: Link<T> | undefined;

  get size(): number {
    return this.#links.size;
  }

  get first(): T | undefined {
    return this.#first?.item;
  }

  add(item: T, end: "front" | "back"): void {
    const link: Link<T> =
      end === "front" ? { item, after: this.#first } : { item, before: this.#last };
    this.#join(link.before, link);
    this.#join(link, link.after);
    this.#links.set(item, link);
  }

  delete(item: T): void {
    const link = this.#links.get(item);
    if (link) this.#join(link.before, link.after);
    this.#links.delete(item);
  }

  items(): Iterable<T> {
    return this.#links.keys();
  }

  #join(before: Link<T> | undefined, after: Link<T> | undefined): void {
    if (before) before.after = after;
    else this.#first = after;
    if (after) after.before = before;
    else this.#last = before;
  }
}
