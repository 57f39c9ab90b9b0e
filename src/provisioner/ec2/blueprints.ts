import { isUtf8 } from "node:buffer";
import { CloudError } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { type Ec2Client, present } from "./client.ts";
import { type Blueprint, templateOf } from "./launch-request.ts";

/** Anyone can give an image any name, so the owner is what counts. */
const NIXOS_ACCOUNT = "427812963091";
/** NixOS publishes weekly, and deletes its images after 90 days. */
const KEEP_MS = 60 * 60_000;

/** Looks up a pool's image and launch template, and remembers them for a while. */
export class Blueprints {
  readonly #known = new WeakMap<Pool, { blueprint: Blueprint; until: number }>();

  constructor(readonly call: Ec2Client) {}

  async of(pool: Pool): Promise<Blueprint> {
    const known = this.#known.get(pool);
    if (known && Date.now() < known.until) return known.blueprint;
    const template = await this.#template(pool);
    const image = await this.#image(pool.ec2.image ?? template.imageId, pool);
    const blueprint = { ...image, userData: pool.ec2.userData ?? template.userData };
    this.#known.set(pool, { blueprint, until: Date.now() + KEEP_MS });
    return blueprint;
  }

  /** User data in a launch replaces the template's, so the template's has to be fetched and carried along. */
  async #template({ ec2 }: Pool): Promise<{ imageId?: string; userData?: string }> {
    if (!ec2.launchTemplate || (ec2.userData !== undefined && ec2.image)) return {};
    const { Version, ...template } = templateOf(ec2.launchTemplate);
    const reply = await this.call((api, options) =>
      api.describeLaunchTemplateVersions({ ...template, Versions: [Version] }, options),
    );
    const { ImageId, UserData } = present(reply.LaunchTemplateVersions?.[0]?.LaunchTemplateData);
    const bytes = Buffer.from(UserData ?? "", "base64");
    if (!isUtf8(bytes))
      throw new CloudError("config", "the launch template's user data is not text. Set userData instead");
    return { imageId: ImageId, userData: bytes.toString() || undefined };
  }

  async #image(image: string | undefined, { systems }: Pool): Promise<Omit<Blueprint, "userData">> {
    if (!image || image.startsWith("resolve:")) return { imageId: image, rootDevice: "/dev/xvda" };
    const architecture =
      systems.some((system) => system.startsWith("aarch64-")) && !systems[0]?.startsWith("x86_64-")
        ? "arm64"
        : "x86_64";
    const filters = [
      { Name: "name", Values: [`${image}*`] },
      { Name: "architecture", Values: [architecture] },
    ];
    const query = image.startsWith("ami-") ? { ImageIds: [image] } : { Owners: [NIXOS_ACCOUNT], Filters: filters };
    const images = present((await this.call((api, options) => api.describeImages(query, options))).Images);
    const usable = images.filter(({ State = "available" }) => State === "available");
    const [newest] = usable.sort((a, b) => (b.CreationDate ?? "").localeCompare(a.CreationDate ?? ""));
    if (!newest && !image.startsWith("ami-"))
      throw new CloudError("config", `NixOS has no ${architecture} image "${image}" in this region`);
    return { imageId: newest?.ImageId ?? image, rootDevice: newest?.RootDeviceName ?? "/dev/xvda" };
  }
}
