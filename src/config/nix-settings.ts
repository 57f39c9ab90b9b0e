import { z } from "zod";

const value = z.union([z.string(), z.number(), z.boolean(), z.array(z.string())]);

/** Lines of nix.conf. Each value comes out as the text that stands after the equals sign. */
export const nixSettingsSchema = z
  .record(
    z.string(),
    value.transform((given) => [given].flat().join(" ")),
  )
  .default({});
