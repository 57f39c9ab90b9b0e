import { isUtf8 } from "node:buffer";
import { gunzipSync } from "node:zlib";
import type { LaunchTemplateVersion } from "@aws-sdk/client-ec2";
import type { Clock } from "../../time/index.ts";
import { CloudError, PolicyDeniedError } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { type Ec2Client, present } from "./client.ts";
import { type FoundImage, findImage } from "./image.ts";
import { type LaunchSource, templateOf } from "./launch-request.ts";

/** NixOS publishes weekly, and deletes its images after 90 days. */
const KEEP_MS = 60 * 60_000;

/** Owns the cache of each pool's image and launch template, and looks them up when it expires. */
export class LaunchSourceCache {
  readonly #known = new WeakMap<Pool, { source: LaunchSource; until: number }>();

  constructor(
    readonly call: Ec2Client,
    readonly clock: Clock,
  ) {}

  async of(pool: Pool): Promise<LaunchSource> {
    const known = this.#known.get(pool);
    if (known && this.clock.now() < known.until) return known.source;
    const version = await readTemplate(this.call, pool);
    const image = await findImage(this.call, pool, version.LaunchTemplateData?.ImageId);
    const source = launchSourceOf(pool, version, image);
    this.#known.set(pool, { source, until: this.clock.now() + KEEP_MS });
    return source;
  }
}

/** The version is empty for a pool that has no template. */
export async function readTemplate(call: Ec2Client, { ec2 }: Pool): Promise<LaunchTemplateVersion> {
  if (!ec2.launchTemplate) return {};
  const { Version, ...template } = templateOf(ec2.launchTemplate);
  try {
    const reply = await call("DescribeLaunchTemplateVersions", {
      ...template,
      Versions: [Version],
    });
    const version = present(reply.LaunchTemplateVersions?.[0]);
    present(version.LaunchTemplateData);
    return version;
  } catch (error) {
    // A pool with an image and user data of its own can launch from a template that it may not
    // read.
    const standsAlone = ec2.userData !== undefined && (ec2.image ?? ec2.imageName);
    if (error instanceof PolicyDeniedError && standsAlone) return {};
    throw error;
  }
}

export function launchSourceOf(
  { ec2 }: Pool,
  { LaunchTemplateData: template, VersionNumber: templateVersion }: LaunchTemplateVersion,
  found: FoundImage,
): LaunchSource {
  // User data in a launch replaces the template's, so the template's has to be carried along.
  const userData = ec2.userData ?? decodeUserData(template?.UserData);
  return { ...found, userData, template, templateVersion };
}

function decodeUserData(base64 = ""): string | undefined {
  const stored = Buffer.from(base64, "base64");
  // cloud-init takes gzip, and Terraform's cloudinit_config produces it by default.
  const bytes = stored[0] === 0x1f && stored[1] === 0x8b ? gunzipSync(stored) : stored;
  if (!isUtf8(bytes))
    throw new CloudError(
      "config",
      "the launch template's user data is not text. Set userData instead",
    );
  return bytes.toString() || undefined;
}
