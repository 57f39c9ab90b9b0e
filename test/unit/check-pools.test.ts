import { generateKeyPairSync } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative, resolve } from "node:path";
import ssh2 from "ssh2";
import { afterAll, expect, test } from "vitest";
import { checkPoolSettings } from "../../src/provisioner/check-pools.ts";
import { LoginProblems } from "../../src/provisioner/index.ts";
import { poolWith } from "../ec2/simulation.ts";

const directory = mkdtempSync(join(tmpdir(), "drover-keys-"));
afterAll(() => rmSync(directory, { recursive: true }));

/** Writes a key pair in OpenSSH's format, and returns the path of its private half. */
function keygen(name, options = {}) {
  const pair = ssh2.utils.generateKeyPairSync("ecdsa", { bits: 256, ...options });
  writeFileSync(join(directory, name), pair.private, { mode: 0o600 });
  writeFileSync(join(directory, `${name}.pub`), `${pair.public}\n`);
  return join(directory, name);
}

/** Writes a private key in a PEM format, as `ssh-keygen -m` does, and returns its path. */
function pemKey(name, encoding) {
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  writeFileSync(join(directory, name), privateKey.export({ format: "pem", ...encoding }), {
    mode: 0o600,
  });
  return join(directory, name);
}

const key = keygen("plain");
const publicLine = readFileSync(`${key}.pub`, "utf8");
const base = poolWith("");
const poolOf = ({ ec2, ...keys } = {}) => ({
  ...base,
  systems: ["x86_64-linux"],
  sshKey: key,
  ...keys,
  ec2: {
    ...base.ec2,
    image: "nixos/26.05",
    keyName: "pair",
    instanceTypes: ["c7i.large", "g4dn.xlarge"],
    ...ec2,
  },
});

test("a sound pool has no findings", () => {
  const pools = [
    poolOf(),
    poolOf({ ec2: { hostKey: btoa(publicLine) } }),
    poolOf({ ec2: { hostKey: "user-data" } }),
  ];
  expect(checkPoolSettings({ pools })).toEqual({ problems: [], warnings: [] });
});

test.each([
  ["does not exist", { sshKey: `${key}x` }],
  ["not expanded", { sshKey: "~/.ssh/id_ed25519" }],
  ["not expanded", { sshKey: "$HOME/key" }],
  ["relative path", { sshKey: relative(".", key) }],
  ["not a regular file", { sshKey: directory }],
  ["is a public key", { sshKey: `${key}.pub` }],
  [
    "has a passphrase",
    { sshKey: keygen("locked", { passphrase: "secret", cipher: "aes256-ctr", rounds: 1 }) },
  ],
  [
    "has a passphrase",
    { sshKey: pemKey("locked-pem", { type: "sec1", passphrase: "secret", cipher: "aes-128-cbc" }) },
  ],
  ["PKCS#8", { sshKey: pemKey("pkcs8", { type: "pkcs8" }) }],
  ["not an SSH private key", { sshKey: resolve("package.json") }],
  ["not a whole public key", { ec2: { hostKey: btoa(publicLine.slice(0, 90)) } }],
  ["needs a NixOS image", { ec2: { hostKey: "user-data", userData: "#cloud-config" } }],
  ["is too long", { ec2: { tags: { team: "x".repeat(257) } } }],
  [
    "51 tags",
    { ec2: { tags: Object.fromEntries(Array.from({ length: 48 }, (_, n) => [`t${n}`, ""])) } },
  ],
])("a problem says %j", (text, keys) => {
  expect(checkPoolSettings({ pools: [poolOf(keys)] }).problems).toEqual([
    expect.stringContaining(text),
  ]);
});

test("Hydra's machines file needs its directory", () => {
  const { problems } = checkPoolSettings({
    pools: [],
    hydra: { machinesFile: join(directory, "missing/machines") },
  });
  expect(problems).toEqual([expect.stringContaining("hydra.machinesFile")]);
});

test.each([
  ["Set ec2.keyName", { ec2: { keyName: undefined } }],
  ["has no user ubuntu", { sshUser: "ubuntu" }],
  ["listens on port 22", { sshPort: 2222 }],
  ["c7gn.large cannot boot", { ec2: { instanceTypes: ["c7gn.large"] } }],
  ["cannot build for x86_64-darwin", { systems: ["x86_64-darwin"] }],
  ["is for cloud-init", { ec2: { userData: "#cloud-config" } }],
  ["does not import", { deadManTimeout: 0, ec2: { userData: "{ }" } }],
  ["looks like a path", { ec2: { userData: "/etc/drover/setup.sh" } }],
  ["starts with sg-", { ec2: { securityGroups: ["default"] } }],
  ["Raise maxMachines", { windows: [{ cron: "* * * * *", minMachines: 2 }] }],
  ["stopOnIdle has no effect", { stopOnIdle: true, ec2: { spot: true, onDemandFallback: false } }],
])("a warning says %j", (text, keys) => {
  expect(checkPoolSettings({ pools: [poolOf(keys)] })).toEqual({
    problems: [],
    warnings: [expect.stringContaining(text)],
  });
});

test("a scheduler uses a relative key that it can read, and notices a key that is put in place later", () => {
  let now = 0;
  const logins = new LoginProblems({ logsIn: true, clock: { now: () => now } });
  expect(logins.of(poolOf({ sshKey: relative(".", key) }))).toBeUndefined();
  const pool = poolOf({ sshKey: join(directory, "late") });
  expect(logins.of(pool)).toContain("does not exist");
  keygen("late");
  now += 2000;
  expect(logins.of(pool)).toBeUndefined();
});
