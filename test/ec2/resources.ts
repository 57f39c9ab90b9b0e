const NIXOS = "427812963091";

/** An image as DescribeImages shows it. Test builders have the architecture of this machine. */
export function image(imageId, name, imageOwnerId, month, fields = {}) {
  return {
    imageId,
    name,
    imageOwnerId,
    creationDate: `2026-0${month}-01T00:00:00Z`,
    architecture: process.arch === "arm64" ? "arm64" : "x86_64",
    rootDeviceName: "/dev/xvda",
    blockDeviceMapping: [{ deviceName: "/dev/xvda", ebs: { volumeSize: 4 } }],
    ...fields,
  };
}

export const IMAGES = [
  image("ami-old", "nixos/26.05.1-x86_64-linux", NIXOS, 6),
  image("ami-new", "nixos/26.05.2-x86_64-linux", NIXOS, 7),
  image("ami-forged", "nixos/26.05.3-x86_64-linux", "666", 8),
];

export const INSTANCE_TYPES = {
  "c7i.large": { architecture: "x86_64", zones: ["us-east-1a", "us-east-1b", "us-east-1c"] },
  "c7g.large": { architecture: "arm64", zones: ["us-east-1a", "us-east-1b", "us-east-1c"] },
  "c6id.large": { architecture: "x86_64", zones: ["us-east-1a"], nvme: true },
};

export const SECURITY_GROUPS = {
  "sg-default": {
    groupName: "default",
    ipPermissions: [{ ipProtocol: "-1", groups: [{ groupId: "sg-default" }] }],
  },
  "sg-ssh": {
    groupName: "ssh",
    ipPermissions: [
      { ipProtocol: "tcp", fromPort: 22, toPort: 22, ipRanges: [{ cidrIp: "192.0.2.1/32" }] },
    ],
  },
};

/** What docs/provisioning.md allowed at the first release, for a pool without options. */
export const RELEASED_POLICY = [
  "RunInstances",
  "DescribeInstances",
  "DescribeImages",
  "TerminateInstances",
  "GetConsoleOutput",
];
