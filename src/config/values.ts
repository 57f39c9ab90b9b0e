import * as z from "zod";

const UNIT_SECONDS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86_400 };
const DURATION = 'expected seconds, or text such as "90s", "5m" or "1h30m"';

/**
 * Returns milliseconds. A space may stand next to a unit, but not within a number or a unit: "1 30"
 * is not 130 s.
 */
export function parseDuration(value: string | number): number | undefined {
  const text = String(value).trim();
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text) * 1000;
  if (!/^(\d+(\.\d+)? *(ms|[smhd]) *)+$/.test(text)) return undefined;
  const parts = [...text.matchAll(/([\d.]+) *(ms|[smhd])/g)];
  // A unit that comes twice, as in "1m30m", is a mistake for another one.
  if (new Set(parts.map(([, , unit]) => unit)).size < parts.length) return undefined;
  return parts.reduce(
    (sum, [, amount, unit = ""]) => sum + Number(amount) * (UNIT_SECONDS[unit] ?? 0) * 1000,
    0,
  );
}

/** Comes out in milliseconds. */
export const duration = z.union([z.number(), z.string()], DURATION).transform((value, context) => {
  const ms = parseDuration(value);
  if (ms === undefined) context.addIssue({ code: "custom", message: DURATION });
  return ms ?? 0;
});

/** A duration that a timer waits for. */
export const timeout = duration.refine(
  (ms) => ms >= 100 && ms <= 24 * 86_400_000,
  "expected between 100ms and 24d",
);

const SIZE = 'expected bytes, or text such as "500MiB" or "20G"';

/** Comes out in bytes. As in Nix, the units are powers of 1024. */
export const size = z.union([z.number(), z.string()], SIZE).transform(parseSize);

/** A size where 0 turns something off. */
export const sizeOrZero = z
  .union([z.number(), z.string()], SIZE)
  .transform((value, context) =>
    /^0 ?([KMGT]i?)?B?$/i.test(String(value).trim()) ? 0 : parseSize(value, context),
  );

function parseSize(value: string | number, context: z.RefinementCtx): number {
  const [, amount, unit = ""] =
    /^(\d+(?:\.\d+)?) ?(?:([KMGT])i?)?B?$/i.exec(String(value).trim()) ?? [];
  if (!Number(amount) || (!unit && !Number.isInteger(Number(amount))))
    context.addIssue({ code: "custom", message: SIZE });
  else if (Number(amount) < 1024 && /\d$/.test(String(value).trim()))
    context.addIssue({
      code: "custom",
      message: `${amount} would be bytes. Add a unit, as in "${amount}GiB"`,
    });
  return Number(amount) * 1024 ** (unit ? 1 + "KMGT".indexOf(unit.toUpperCase()) : 0);
}

const PRICE = "expected a number of US dollars, without a sign or quotes, such as 0.17";

export const price = z.number(PRICE).min(0, PRICE);

export const absolutePath = z.string().regex(/^\//, "expected an absolute path");
