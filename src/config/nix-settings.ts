import * as z from "zod";

/** A line that starts with `include` makes Nix read another file. */
const NAME = /^(?!include$)[a-z0-9][a-z0-9-]*$/;

const value = z.union(
  [z.string(), z.int(), z.boolean(), z.array(z.string())],
  "expected text, a whole number, true, false or a list of words",
);

/** Lines of nix.conf. Each value comes out as the text that stands after the equals sign. */
export const nixSettingsSchema = z
  .record(z.string(), value)
  .default({})
  .transform((settings, context) => {
    const entries = Object.entries(settings);
    for (const [name, given] of entries) {
      const message = problemOf(name, given);
      if (message) context.addIssue({ code: "custom", path: [name], message });
    }
    return Object.fromEntries(entries.map(([name, given]) => [name, [given].flat().join(" ")]));
  });

/** nix.conf has no quoting, so what it would read differently is refused. */
function problemOf(name: string, given: z.infer<typeof value>): string | undefined {
  if (!NAME.test(name)) return 'expected the name of a Nix setting, such as "min-free"';
  const text = [given].flat().join(" ");
  if (text.includes("#")) return "nix.conf would take the # for the start of a comment";
  if (/(?!\t)\p{Cc}/u.test(text))
    return "expected one line, without control characters. Use a list for several values";
  if (Array.isArray(given) && !given.every((item) => /^\S+$/.test(item)))
    return "expected one word in each item, since Nix splits a list at white space";
  return undefined;
}
