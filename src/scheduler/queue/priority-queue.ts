interface HeapNode<T> {
  readonly item: T;
  tier: number;
  rank: number;
  /** Breaks ties, lowest first. It is negative for an item that was put at the front. */
  readonly serial: number;
  index: number;
}

/**
 * A binary heap that gives the highest rank first, and of equal ranks the one added first. An item
 * put at the front goes before all that are there. Both hold within a tier, and a higher tier goes
 * first. Adding and removing take logarithmic time.
 */
export class PriorityQueue<T> {
  readonly #nodes = new Map<T, HeapNode<T>>();
  readonly #heap: HeapNode<T>[] = [];
  #added = 0;

  /** Both functions are asked when an item is added, and again by `reorder`. */
  constructor(
    readonly rankOf: (item: T) => number,
    readonly tierOf: (item: T) => number = () => 0,
  ) {}

  get size(): number {
    return this.#heap.length;
  }

  get first(): T | undefined {
    return this.#heap[0]?.item;
  }

  /** Infinite if the first item was put at the front. */
  get firstRank(): number {
    return this.#heap[0]?.rank ?? -Infinity;
  }

  add(item: T, end: "front" | "back"): void {
    this.#added++;
    const rank = end === "front" ? Infinity : this.rankOf(item);
    const serial = end === "front" ? -this.#added : this.#added;
    const node = { item, tier: this.tierOf(item), rank, serial, index: this.#heap.length };
    this.#nodes.set(item, node);
    this.#heap.push(node);
    this.#raise(node);
  }

  delete(item: T): void {
    const node = this.#nodes.get(item);
    if (!node) return;
    this.#nodes.delete(item);
    const last = this.#heap.pop() as HeapNode<T>;
    if (last === node) return;
    this.#put(last, node.index);
    this.#raise(last);
    this.#lower(last);
  }

  /** To be called when ranks have changed. It takes linear time. */
  reorder(): void {
    for (const node of this.#heap) {
      node.tier = this.tierOf(node.item);
      if (node.serial > 0) node.rank = this.rankOf(node.item);
    }
    for (const node of this.#heap.toReversed()) this.#lower(node);
  }

  /** In the order in which they were added. */
  items(): Iterable<T> {
    return this.#nodes.keys();
  }

  #raise(node: HeapNode<T>): void {
    while (node.index > 0) {
      const parent = this.#heap[(node.index - 1) >> 1] as HeapNode<T>;
      if (!precedes(node, parent)) return;
      this.#swap(node, parent);
    }
  }

  #lower(node: HeapNode<T>): void {
    for (;;) {
      const left = this.#heap[2 * node.index + 1];
      const right = this.#heap[2 * node.index + 2];
      const child = left && right && precedes(right, left) ? right : left;
      if (!child || !precedes(child, node)) return;
      this.#swap(node, child);
    }
  }

  #swap(a: HeapNode<T>, b: HeapNode<T>): void {
    const { index } = a;
    this.#put(a, b.index);
    this.#put(b, index);
  }

  #put(node: HeapNode<T>, index: number): void {
    node.index = index;
    this.#heap[index] = node;
  }
}

function precedes<T>(a: HeapNode<T>, b: HeapNode<T>): boolean {
  if (a.tier !== b.tier) return a.tier > b.tier;
  return a.rank === b.rank ? a.serial < b.serial : a.rank > b.rank;
}
