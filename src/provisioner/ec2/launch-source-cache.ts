import { isUtf8 } from "node:buffer";
import { gunzipSync } from "node:zlib";
import type { LaunchTemplateVersion } from "@aws-sdk/client-ec2";
import type { Clock } from "../../time/index.ts";
import { CloudError, PolicyDeniedError } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { type Ec2Client, present } from "./client.ts";
import { type LaunchSource, templateOf } from "./launch-request.ts";

/** The account that publishes NixOS images. Anyone can name an image, so the owner is checked. */
const NIXOS_ACCOUNT = "427812963091";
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
    const { LaunchTemplateData: template, VersionNumber: templateVersion } =
      await this.#template(pool);
    const image = await this.#image(pool.ec2.image ?? template?.ImageId, pool);
    // User data in a launch replaces the template's, so the template's has to be carried along.
    const userData = pool.ec2.userData ?? decodeUserData(template?.UserData);
    const source = { ...image, userData, template, templateVersion };
    this.#known.set(pool, { source, until: this.clock.now() + KEEP_MS });
    return source;
  }

  async #template({ ec2 }: Pool): Promise<LaunchTemplateVersion> {
    if (!ec2.launchTemplate) return {};
    const { Version, ...template } = templateOf(ec2.launchTemplate);
    try {
      const reply = await this.call((api, options) =>
        api.describeLaunchTemplateVersions({ ...template, Versions: [Version] }, options),
      );
      const version = present(reply.LaunchTemplateVersions?.[0]);
      present(version.LaunchTemplateData);
      return version;
    } catch (error) {
      // A pool with an image and user data of its own can launch from a template that it may not
      // read.
      if (error instanceof PolicyDeniedError && ec2.userData !== undefined && ec2.image) return {};
      throw error;
    }
  }

  async #image(
    image: string | undefined,
    { systems }: Pool,
  ): Promise<Pick<LaunchSource, "imageId" | "rootDevice">> {
    if (!image || image.startsWith("resolve:")) return { imageId: image, rootDevice: "/dev/xvda" };
    const architecture = nixosArchitecture(systems);
    const filters = [
      { Name: "name", Values: [`${image}*`] },
      { Name: "architecture", Values: [architecture] },
    ];
    const query = image.startsWith("ami-")
      ? { ImageIds: [image] }
      : { Owners: [NIXOS_ACCOUNT], Filters: filters };
    const images = present(
      (await this.call((api, options) => api.describeImages(query, options))).Images,
    );
    const usable = images.filter(({ State = "available" }) => State === "available");
    const [newest] = usable.sort((a, b) =>
      (b.CreationDate ?? "").localeCompare(a.CreationDate ?? ""),
    );
    if (!newest && !image.startsWith("ami-"))
      throw new CloudError(
        "config",
        `NixOS has no ${architecture} image "${image}" in this region`,
      );
    return { imageId: newest?.ImageId ?? image, rootDevice: newest?.RootDeviceName ?? "/dev/xvda" };
  }
}

/** The architecture of the official image that a pool with these systems gets. */
export function nixosArchitecture(systems: readonly string[]): "arm64" | "x86_64" {
  return systems.some((system) => system.startsWith("aarch64-")) &&
    !systems[0]?.startsWith("x86_64-")
    ? "arm64"
    : "x86_64";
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
