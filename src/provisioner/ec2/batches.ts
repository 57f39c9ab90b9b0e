import { setImmediate as nextTurn } from "node:timers/promises";
import { classOf } from "../cloud.ts";

/** EC2 takes 1,000 ids in a call, and advises fewer. */
const MAX_IDS = 500;

/**
 * Joins the ids that are given in one turn of the event loop into few calls. EC2 allows a burst of
 * 100 terminations and then 5 a second, so a thousand single calls would take three minutes.
 */
export function batched(send: (ids: string[]) => Promise<unknown>): (id: string) => Promise<void> {
  let open: { ids: string[]; errors: Promise<Map<string, unknown>> } | undefined;
  return async (id) => {
    if (!open || open.ids.length >= MAX_IDS) {
      const ids: string[] = [];
      const errors = nextTurn().then(() => {
        if (open?.ids === ids) open = undefined;
        return errorsOf(send, ids);
      });
      open = { ids, errors };
    }
    open.ids.push(id);
    const errors = await open.errors;
    if (errors.has(id)) throw errors.get(id);
  };
}

/** One bad id fails a whole call, so a call that is refused is repeated in halves. */
async function errorsOf(
  send: (ids: string[]) => Promise<unknown>,
  ids: string[],
): Promise<Map<string, unknown>> {
  try {
    await send(ids);
    return new Map();
  } catch (error) {
    if (ids.length === 1 || ["throttled", "unknown"].includes(classOf(error)))
      return new Map(ids.map((id) => [id, error]));
    const halves = [ids.slice(0, ids.length / 2), ids.slice(ids.length / 2)];
    const errors = await Promise.all(halves.map((half) => errorsOf(send, half)));
    return new Map(errors.flatMap((each) => [...each]));
  }
}
