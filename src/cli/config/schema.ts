import { z } from "zod";
import { timeout } from "./values.ts";

/** docs/configuration.md describes each key. */
export const configSchema = z.strictObject({
  builders: z.string().optional(),
  lookAhead: z.int().min(0).default(1000),
  localSpeedFactor: z.number().min(0).default(0),
  maxAttempts: z.int().min(1).default(3),
  connectTimeout: timeout.prefault("10s"),
  keepAliveTimeout: timeout.prefault("30s"),
  stallTimeout: timeout.prefault("60s"),
  idleTimeout: timeout.prefault("30s"),
});

export type Config = z.infer<typeof configSchema>;
