import { validate as isCron } from "node-cron";
import * as z from "zod";
import { composeUserData, defaultBootTimeout, type Pool } from "../provisioner/index.ts";
import { diskConflicts, diskKeys } from "./disks.ts";
import { nixSettingsSchema } from "./nix-settings.ts";
import { duration, price, timeout } from "./values.ts";

/** These end up as columns of a machines file. */
const word = z
  .string()
  .regex(/^[^\s,;#]+$/, "expected one word, without spaces, commas, semicolons or #");
const words = z.array(word).default([]);
const count = z.int().min(0);

export const cron = z
  .string()
  .refine(isCron, 'expected a cron expression, such as "*/30 * * * * *"');

const windowSchema = z.strictObject({
  cron: cron.refine(
    (text) => text.trim().split(/\s+/).length === 5,
    'expected five fields, such as "* 8-17 * * 1-5"',
  ),
  timezone: z
    .string()
    .refine(isTimezone, 'expected a time zone, such as "Europe/Berlin"')
    .optional(),
  minMachines: count,
});

const ec2Schema = z
  .strictObject({
    region: z.string().regex(/^[a-z0-9-]+$/, 'expected a region, such as "us-east-1"'),
    profile: z.string().min(1).optional(),
    image: z
      .string()
      .regex(
        /^(ami-\w+|nixos\/[\w.+-]+)$/,
        'expected an AMI id, or a release such as "nixos/26.05"',
      )
      .optional(),
    imageOwner: z
      .string('expected an account id in quotes, "self" or "amazon"')
      .regex(
        /^(\d{12}|self|amazon|aws-marketplace)$/,
        'expected an account id of 12 digits, "self" or "amazon"',
      )
      .optional(),
    imageName: z.string().min(1).max(255).optional(),
    instanceTypes: z.array(word).min(1),
    keyName: z.string().optional(),
    subnets: words,
    securityGroups: words,
    spot: z.boolean().default(false),
    onDemandFallback: z.boolean().default(true),
    spotOrder: z.enum(["listed", "price"]).default("listed"),
    prices: z.record(word, price).default({}),
    ...diskKeys,
    storeSnapshot: z
      .string()
      .regex(/^snap-\w+$/, 'expected the id of a snapshot, such as "snap-0123456789abcdef0"')
      .optional(),
    instanceStorage: z.boolean().default(false),
    launchTemplate: z.string().optional(),
    instanceProfile: z.string().optional(),
    userData: z.string().optional(),
    address: z.enum(["public", "private"]).optional(),
    hostKey: z
      .string()
      .refine(isHostKeySetting, 'expected "console", "user-data", or a public-key line in base64')
      .default("console"),
    tags: z
      .record(
        z
          .string()
          .regex(/^(?!aws:|drover:)/, 'tags that start with "aws:" or "drover:" are reserved'),
        z.string(),
      )
      .default({}),
  })
  .superRefine((ec2, context) => {
    const reject = (key: string, message: string): void =>
      context.addIssue({ code: "custom", path: [key], message });
    const { image, imageOwner, imageName, launchTemplate } = ec2;
    if (image && (imageOwner || imageName))
      reject("image", "imageOwner and imageName take its place. Remove it or them");
    else if (imageName && !imageOwner)
      reject("imageName", "anyone can publish an image under any name. Set imageOwner too");
    else if (imageOwner && !imageName) reject("imageOwner", "it needs an imageName");
    else if (!image && !imageName && !launchTemplate)
      context.addIssue("expected an image or a launchTemplate, or imageOwner with imageName");
    for (const [key, message] of diskConflicts(ec2)) reject(key, message);
  });

const poolSchema = z
  .strictObject({
    systems: z.array(word).min(1),
    supportedFeatures: words,
    mandatoryFeatures: words,
    minMachines: count.default(0),
    maxMachines: count.default(1),
    ignoredRunnables: count.default(0),
    runnablesPerMachine: z.number().positive().optional(),
    maxJobs: z.int().min(1).default(1),
    speedFactor: z.number().positive().default(1),
    sshKey: word,
    sshUser: z
      .string()
      .regex(/^[\w][\w.-]*$/, "expected a user name")
      .default("root"),
    sshPort: z.int().min(1).max(65_535).default(22),
    protocol: z.enum(["ssh", "ssh-ng"]).default("ssh"),
    gracePeriod: duration.optional(),
    stopOnIdle: z.boolean().default(false),
    bootTimeout: timeout.optional(),
    deadManTimeout: duration.prefault("15m"),
    maxAge: timeout.optional(),
    maxBuilds: z.int().min(1).optional(),
    forecast: z.boolean().default(true),
    forecastMargin: z.number().min(0).max(0.9, "expected a share from 0 to 0.9").default(0.3),
    maxDailyCost: price.optional(),
    nixSettings: nixSettingsSchema,
    windows: z.array(windowSchema).default([]),
    ec2: ec2Schema,
  })
  .transform((pool, context) => {
    const reject = (key: string, message: string): void =>
      context.addIssue({ code: "custom", path: key.split("."), message });
    if (pool.minMachines > pool.maxMachines)
      reject("minMachines", `it is above maxMachines, which is ${pool.maxMachines}`);
    if (pool.stopOnIdle && pool.maxBuilds)
      reject("stopOnIdle", "a machine with maxBuilds cannot be kept for later");
    const bootTimeout = pool.bootTimeout ?? defaultBootTimeout(pool.ec2);
    try {
      composeUserData({ ...pool, bootTimeout, own: pool.ec2.userData });
    } catch (error) {
      reject("ec2.userData", (error as Error).message);
    }
    const maxJobs = Math.min(pool.maxJobs, pool.maxBuilds ?? pool.maxJobs);
    const runnablesPerMachine = pool.runnablesPerMachine ?? maxJobs;
    return { ...pool, bootTimeout, maxJobs, runnablesPerMachine };
  });

export const poolsSchema = z
  .record(
    z
      .string()
      .regex(/^[\w.-]{1,64}$/, "a pool's name is letters, digits, dots, dashes and underscores"),
    poolSchema,
  )
  .default({})
  .transform((table, context): Pool[] => {
    const pools = Object.entries(table).map(([name, pool]) => ({ name, ...pool }));
    for (const { name, ec2 } of pools) {
      const first = pools.find((other) => other.ec2.region === ec2.region);
      const message = `the pools of a region share their profile, and ${first?.name} has another`;
      if (first?.ec2.profile !== ec2.profile)
        context.addIssue({ code: "custom", path: [name, "ec2", "profile"], message });
    }
    return pools;
  });

const command = z.union(
  [z.string().min(1), z.array(z.string()).min(1)],
  "expected shell text, or a program and its arguments",
);

export const hydraSchema = z
  .strictObject({
    pools: z.array(z.string()).optional(),
    statusCommand: command.optional(),
    statusUrl: z.url({ protocol: /^https?$/ }).optional(),
    machinesFile: z.string().optional(),
    updateCommand: command.optional(),
    pollInterval: timeout.prefault("10s"),
    drainDelay: duration.prefault("60s"),
  })
  .refine(
    ({ statusCommand, statusUrl }) => !statusCommand !== !statusUrl,
    "expected either statusCommand or statusUrl",
  );

function isTimezone(timeZone: string): boolean {
  try {
    return Boolean(new Intl.DateTimeFormat("en", { timeZone }));
  } catch {
    return false;
  }
}

function isHostKeySetting(text: string): boolean {
  return (
    ["console", "user-data"].includes(text) ||
    /^(ssh|ecdsa)-\S+ AAAA/.test(Buffer.from(text, "base64").toString())
  );
}
