interface ListNode<T> {
  readonly item: T;
  before?: ListNode<T>;
  after?: ListNode<T>;
}

/**
 * First in, first out, with removal from anywhere, all in constant time. A `Set` finds its first
 * item in linear time.
 */
export class FifoQueue<T> {
  readonly #nodes = new Map<T, ListNode<T>>();
  #first: ListNode<T> | undefined;
  #last: ListNode<T> | undefined;

  get size(): number {
    return this.#nodes.size;
  }

  get first(): T | undefined {
    return this.#first?.item;
  }

  add(item: T, end: "front" | "back"): void {
    const node: ListNode<T> =
      end === "front" ? { item, after: this.#first } : { item, before: this.#last };
    this.#join(node.before, node);
    this.#join(node, node.after);
    this.#nodes.set(item, node);
  }

  delete(item: T): void {
    const node = this.#nodes.get(item);
    if (node) this.#join(node.before, node.after);
    this.#nodes.delete(item);
  }

  items(): Iterable<T> {
    return this.#nodes.keys();
  }

  #join(before: ListNode<T> | undefined, after: ListNode<T> | undefined): void {
    if (before) before.after = after;
    else this.#first = after;
    if (after) after.before = before;
    else this.#last = before;
  }
}
