import { z } from "zod";

const value = z.union([z.string(), z.number(), z.boolean(), z.array(z.string())]);

/** Lines of nix.conf. Each value comes out as the text that stands after the equals sign. */
export const nixSettingsSchema = z
  .record(z.string(), value)
  .prefault({})
  .transform((settings) =>
    Object.fromEntries(
      Object.entries(settings).map(([name, given]) => [name, [given].flat().join(" ")]),
    ),
  );
