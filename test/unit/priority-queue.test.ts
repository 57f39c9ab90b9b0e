import fc from "fast-check";
import { expect, test } from "vitest";
import { PriorityQueue } from "../../src/scheduler/queue/priority-queue.ts";

test("under random additions, removals and new ranks, it agrees with a sorted list", () => {
  const step = fc.record({
    kind: fc.constantFrom("back", "back", "back", "back", "front", "take", "delete", "rerank"),
    rank: fc.integer({ min: -5, max: 5 }),
    pick: fc.nat(),
  });
  const simulate = (steps) => {
    const queue = new PriorityQueue(({ rank }) => rank);
    let items = [];
    const expected = () => [
      ...items.filter(({ end }) => end === "front").reverse(),
      ...items.filter(({ end }) => end === "back").sort((a, b) => b.rank - a.rank),
    ];
    const remove = (item) => {
      queue.delete(item);
      items = items.filter((other) => other !== item);
    };
    for (const { kind, rank, pick } of steps) {
      if (kind === "take") remove(queue.first);
      else if (kind === "delete") remove(items[pick % items.length]);
      else if (kind === "rerank") {
        for (const [index, item] of items.entries()) item.rank = ((pick >> index) % 7) - 3;
        queue.reorder();
      } else {
        items.push({ rank, end: kind });
        queue.add(items.at(-1), kind);
      }
      expect(queue.first).toBe(expected()[0]);
      expect(queue.size).toBe(items.length);
    }
    for (const item of expected()) {
      expect(queue.first).toBe(item);
      queue.delete(item);
    }
    expect([...queue.items()]).toEqual([]);
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 150, size: "max" }), simulate), { seed: 1 });
});
