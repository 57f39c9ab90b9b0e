import * as z from "zod";
import { CLIENT_NAME } from "../gateway/index.ts";
import type { Settings } from "../scheduler/index.ts";
import { type Clock, systemClock } from "../time/index.ts";
import { cachesSchema } from "./caches.ts";
import { cron, hydraSchema, poolsSchema } from "./pools.ts";
import { absolutePath, duration, price, size, sizeOrZero, timeout } from "./values.ts";

const PERCENTAGE = "expected a percentage from 1 to 100, such as 20";

const hostName = z
  .string()
  .regex(
    /^([\w.-]+|\[[\da-f:.]+\])$/i,
    'expected a host name without a scheme or a port, such as "drover.example.org"',
  );

const gatewaySchema = z.strictObject({
  group: z.string().min(1).optional(),
  address: z
    .string()
    .regex(/^[!-~]+$/, 'expected what clients give to ssh, such as "drover@farm.example.org"')
    .optional(),
  store: z
    .string()
    .regex(/^\/[^?]*[^?/]/, "expected an absolute path to a directory of its own")
    .optional(),
  maxSize: size.prefault("50GiB"),
  buildTimeout: duration.prefault(0),
  keepGoing: z.boolean().default(false),
  gracePeriod: duration
    .refine((ms) => ms <= 24 * 86_400_000, "expected at most 24d")
    .prefault("5m"),
  maxSteps: z.number().int().positive().default(200_000),
  buildersSubstitute: z.boolean().default(true),
  secretKeyFile: absolutePath.optional(),
  shares: z
    .record(z.string().regex(CLIENT_NAME, "that is not a client's name"), z.number().positive())
    .default({}),
});

const logsSchema = z.strictObject({
  maxSize: sizeOrZero.prefault("1GiB"),
  http: z.boolean().default(false),
  tokenFile: absolutePath.optional(),
});

const loadSchema = z.strictObject({
  interval: duration
    .refine((ms) => ms === 0 || (ms >= 1000 && ms <= 300_000), "expected between 1s and 5m, or 0")
    .prefault("15s"),
  maxPerCpu: z.number().positive().default(1.5),
  maxMemoryPressure: z.number().min(1, PERCENTAGE).max(100, PERCENTAGE).default(20),
  minFreeSpace: sizeOrZero.optional(),
});

const provenanceSchema = z.strictObject({
  secretKeyFile: absolutePath,
  builderId: z
    .string()
    .refine(
      (text) => /^\S+$/.test(text) && URL.canParse(text),
      'expected a URI, such as "https://farm.example.org"',
    )
    .optional(),
  maxSize: size.prefault("1GiB"),
});

const rebuildsSchema = z.strictObject({
  share: z.number().min(0).max(1, "expected a share from 0 to 1, such as 0.05").default(0),
  keepSize: sizeOrZero.prefault("2GiB"),
});

/** docs/reference.md describes each key. */
export const configSchema = z
  .strictObject({
    listen: z
      .string()
      .refine(
        (text) => text === "" || Number(/^\S*:(\d+)$/.exec(text)?.[1]) < 65_536,
        'expected "host:port", or "" for none',
      )
      .optional(),
    allowedHosts: z.array(hostName).default([]),
    builders: z.string().optional(),
    database: z
      .string()
      .regex(/^postgres(ql)?:\/\//, 'expected a URL that starts with "postgres://"')
      .optional(),
    environmentFile: absolutePath.optional(),
    databaseGrace: duration.prefault("30s"),
    lookAhead: z.int().min(0).default(1000),
    localSpeedFactor: z.number().min(0).default(0),
    maxAttempts: z.int().min(1).default(3),
    connectTimeout: timeout.prefault("10s"),
    keepAliveTimeout: timeout.prefault("30s"),
    stallTimeout: timeout.prefault("60s"),
    reconnectGrace: duration.prefault("60s"),
    detachBuilds: z.boolean().default(true),
    compressCopies: z.boolean().default(true),
    idleTimeout: timeout.prefault("30s"),
    historyLimit: z.int().min(0).default(100_000),
    fleet: z.string().min(1).max(200).optional(),
    reconcile: cron.default("*/10 * * * * *"),
    maxDailyCost: price.optional(),
    gateway: gatewaySchema.prefault({}),
    load: loadSchema.prefault({}),
    logs: logsSchema.prefault({}),
    caches: cachesSchema,
    provenance: provenanceSchema.optional(),
    rebuilds: rebuildsSchema.prefault({}),
    pools: poolsSchema,
    hydra: hydraSchema.optional(),
  })
  .superRefine(({ pools, hydra }, context) => {
    // When a pool is faulty, this is called with the table as it was written.
    const unknown =
      Array.isArray(pools) &&
      hydra?.pools?.find((name) => !pools.some((pool) => pool.name === name));
    if (unknown)
      context.addIssue({
        code: "custom",
        path: ["hydra", "pools"],
        message: `there is no pool "${unknown}"`,
      });
  });

export type Config = z.infer<typeof configSchema>;

export function schedulerSettings(config: Config, clock: Clock = systemClock): Settings {
  return {
    clock,
    maxAttempts: config.maxAttempts,
    connectTimeoutMs: config.connectTimeout,
    deadAfterMs: config.keepAliveTimeout,
    stallMs: config.stallTimeout,
    reconnectGraceMs: config.reconnectGrace,
    detach: config.detachBuilds,
    compress: config.compressCopies,
    load: {
      intervalMs: config.load.interval,
      maxPerCpu: config.load.maxPerCpu,
      maxMemoryPressure: config.load.maxMemoryPressure,
      minFreeBytes: config.load.minFreeSpace,
    },
  };
}
