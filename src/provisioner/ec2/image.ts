import type { ArchitectureValues, DescribeImagesRequest, Image } from "@aws-sdk/client-ec2";
import { CloudError } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { type Ec2Client, present } from "./client.ts";

/** The account that publishes NixOS images. Anyone can name an image, so the owner is checked. */
const NIXOS_ACCOUNT = "427812963091";

const WARN_AHEAD_MS = 30 * 86_400_000;

/** The Nix systems that an image of each architecture builds for without emulation. */
export const NATIVE_SYSTEMS: Readonly<Record<ArchitectureValues, readonly string[]>> = {
  x86_64: ["x86_64-linux", "i686-linux", "x86_64-freebsd"],
  i386: ["i686-linux"],
  arm64: ["aarch64-linux", "armv7l-linux", "armv6l-linux", "aarch64-freebsd"],
  x86_64_mac: ["x86_64-darwin"],
  arm64_mac: ["aarch64-darwin", "x86_64-darwin"],
};

export interface FoundImage {
  readonly imageId: string | undefined;
  /** Missing if EC2 resolves the id only at launch, or does not list the image as available. */
  readonly image?: Image;
}

/** Looks up the image that a pool names, or else the one of its launch template. */
export async function findImage(
  call: Ec2Client,
  { systems, ec2 }: Pool,
  fromTemplate: string | undefined,
): Promise<FoundImage> {
  const newest = async (query: DescribeImagesRequest): Promise<Image | undefined> =>
    present((await call("DescribeImages", query)).Images)
      .filter(({ State = "available" }) => State === "available")
      .sort((a, b) => (b.CreationDate ?? "").localeCompare(a.CreationDate ?? ""))[0];
  const search = async (owner: string, name: string, architecture: string): Promise<FoundImage> => {
    const Filters = [
      { Name: "name", Values: [name] },
      { Name: "architecture", Values: [architecture] },
    ];
    const image = await newest({ Owners: [owner], Filters });
    if (image) return { imageId: image.ImageId, image };
    const who = owner === NIXOS_ACCOUNT ? "NixOS" : `the owner ${owner}`;
    const what = `${architecture} image "${ec2.image ?? name}"`;
    throw new CloudError("config", `${who} has no ${what} in this region`);
  };

  if (ec2.imageOwner && ec2.imageName)
    return search(ec2.imageOwner, ec2.imageName, architectureOf(systems));
  const imageId = ec2.image ?? fromTemplate;
  if (!imageId || imageId.startsWith("resolve:")) return { imageId };
  if (imageId.startsWith("ami-")) return { imageId, image: await newest({ ImageIds: [imageId] }) };
  return search(NIXOS_ACCOUNT, `${imageId}*`, nixosArchitecture(systems));
}

/** Says so if the image is deprecated, or will be within a month. */
export function expiryWarning(
  { ec2 }: Pool,
  image: Image | undefined,
  now: number,
): string | undefined {
  const { ImageId, OwnerId, DeprecationTime = "" } = image ?? {};
  const left = Date.parse(DeprecationTime) - now;
  if (!(left < WARN_AHEAD_MS)) return undefined;
  const official = ec2.image?.startsWith("nixos/")
    ? "NixOS then deletes it, and has published no later one. Set ec2.image to a current release."
    : 'NixOS then deletes it. Set ec2.image to a release, such as "nixos/26.05".';
  const remedy = OwnerId === NIXOS_ACCOUNT ? official : "Its owner may delete it. Use a newer one.";
  const day = DeprecationTime.slice(0, 10);
  return `the image ${ImageId} ${left > 0 ? "expires" : "expired"} on ${day}. ${remedy}`;
}

/** The architecture of the official image that a pool with these systems gets. */
export function nixosArchitecture(systems: readonly string[]): "arm64" | "x86_64" {
  return systems.some((system) => system.startsWith("aarch64-")) &&
    !systems[0]?.startsWith("x86_64-")
    ? "arm64"
    : "x86_64";
}

/** EC2 counts macOS images as architectures of their own. */
function architectureOf(systems: readonly string[]): ArchitectureValues {
  const processor = nixosArchitecture(systems);
  return systems[0]?.endsWith("-darwin") ? `${processor}_mac` : processor;
}
