import type { Capabilities } from "../machines/index.ts";

/**
 * A pool as configured; docs/reference.md describes each key. Durations are in milliseconds.
 */
export interface Pool extends Capabilities {
  readonly name: string;
  readonly minMachines: number;
  readonly maxMachines: number;
  readonly ignoredRunnables: number;
  readonly runnablesPerMachine: number;
  readonly speedFactor: number;
  readonly sshKey: string;
  readonly sshUser: string;
  readonly sshPort: number;
  readonly protocol: "ssh" | "ssh-ng";
  readonly gracePeriod?: number;
  readonly stopOnIdle: boolean;
  readonly bootTimeout: number;
  readonly deadManTimeout: number;
  readonly maxAge?: number;
  readonly maxBuilds?: number;
  readonly forecast: boolean;
  readonly forecastMargin: number;
  readonly maxDailyCost?: number;
  readonly nixSettings: Readonly<Record<string, string>>;
  readonly windows: readonly Window[];
  readonly ec2: Ec2Settings;
}

/** Raises `minMachines` during each minute that the expression matches. */
export interface Window {
  readonly cron: string;
  readonly timezone?: string;
  readonly minMachines: number;
}

export interface Ec2Settings {
  readonly region: string;
  /** An AWS profile, which then takes the place of keys in the environment. */
  readonly profile?: string;
  readonly image?: string;
  readonly imageOwner?: string;
  readonly imageName?: string;
  readonly instanceTypes: readonly string[];
  readonly keyName?: string;
  readonly subnets: readonly string[];
  readonly securityGroups: readonly string[];
  readonly spot: boolean;
  readonly onDemandFallback: boolean;
  readonly spotOrder: "listed" | "price";
  /** On-demand prices by instance type, in US dollars an hour. */
  readonly prices: Readonly<Record<string, number>>;
  readonly diskSize?: number;
  readonly diskThroughput?: number;
  readonly diskIops?: number;
  readonly diskEncrypted?: boolean;
  readonly diskKmsKey?: string;
  readonly storeSnapshot?: string;
  readonly instanceStorage: boolean;
  readonly launchTemplate?: string;
  readonly instanceProfile?: string;
  readonly userData?: string;
  readonly address?: "public" | "private";
  /** "console", "user-data", or a key as in column 8. */
  readonly hostKey: string;
  readonly tags: Readonly<Record<string, string>>;
}
