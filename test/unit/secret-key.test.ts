import { generateKeyPairSync, verify } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inspect } from "node:util";
import { afterAll, expect, test } from "vitest";
import { readGatewayKey } from "../../src/config/index.ts";
import { SecretKey } from "../../src/nix/index.ts";

const { privateKey, publicKey } = generateKeyPairSync("ed25519");
const jwk = privateKey.export({ format: "jwk" });
const [SEED, PUBLIC] = [jwk.d, jwk.x].map((part) => Buffer.from(part, "base64url"));
const keyText = (...parts) => `farm-1:${Buffer.concat(parts).toString("base64")}`;
const TEXT = keyText(SEED, PUBLIC);

const [A, B] = ["a", "b"].map((letter) => `/nix/store/${letter.repeat(32)}-${letter}`);
/** The SHA-256 of no bytes, in both spellings. */
const HEX = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const NIX32 = "0mdqa9w1p6cmli6976v4wi0sw9r4p5prkj7lzfd1877wk11c9c73";

const directory = mkdtempSync(join(tmpdir(), "drover-key-"));
afterAll(() => rmSync(directory, { recursive: true }));

function signs(signature, fingerprint) {
  const [name, base64] = signature.split(":");
  const bytes = Buffer.from(base64, "base64");
  return name === "farm-1" && verify(null, Buffer.from(fingerprint), publicKey, bytes);
}

function readKeyFile(contents) {
  const secretKeyFile = join(directory, "key");
  writeFileSync(secretKeyFile, contents);
  return readGatewayKey({ gateway: { secretKeyFile } });
}

test.each([HEX, `sha256:${HEX}`, `sha256:${NIX32}`])("signs a path whose hash is %s", (narHash) => {
  const info = { path: A, narHash, narSize: 120, references: [B, A] };
  const signature = new SecretKey(TEXT).signPath(info);
  expect(signs(signature, `1;${A};sha256:${NIX32};120;${A},${B}`)).toBe(true);
});

test("signs a realisation as JSON with sorted keys", () => {
  const id = `sha256:${HEX}!out`;
  const json = `{"dependentRealisations":{},"id":"${id}","outPath":"${"a".repeat(32)}-a"}`;
  expect(signs(new SecretKey(TEXT).signRealisation(id, A), json)).toBe(true);
});

test("printing a key shows only its name and its public half", () => {
  const key = new SecretKey(TEXT);
  const half = Buffer.from(TEXT.split(":")[1], "base64").subarray(32).toString("base64");
  const shown = { name: "farm-1", publicKey: `farm-1:${half}` };
  expect(JSON.parse(JSON.stringify(key))).toEqual(shown);
  expect(inspect(key, { showHidden: true, breakLength: 200 })).toBe(
    `SecretKey { name: 'farm-1', publicKey: '${shown.publicKey}' }`,
  );
});

test.each([
  ["a final newline", `${TEXT}\n`],
  ["CRLF", `${TEXT}\r\n`],
  ["a byte order mark", `\uFEFF${TEXT}\r\n`],
])("a key file may have %s", (_, contents) => {
  const signature = new SecretKey(TEXT).signRealisation("id", A);
  expect(readKeyFile(contents).signRealisation("id", A)).toBe(signature);
});

const EXPECTED = "expected a key from nix-store --generate-binary-cache-key";

test.each([
  ["is empty", "", EXPECTED],
  ["lacks the name", TEXT.replace("farm-1:", ""), EXPECTED],
  ["is cut short", TEXT.slice(0, -8), EXPECTED],
  ["has two keys", `${TEXT}\n${TEXT}`, EXPECTED],
  ["has the public key", keyText(PUBLIC), "that is a public key"],
  ["is damaged", keyText(SEED, SEED), "the key is damaged: its two halves do not match"],
])("a key file that %s is refused, and is not quoted", (_, contents, reason) => {
  const message = `gateway.secretKeyFile: ${join(directory, "key")}: ${reason}`;
  expect(() => readKeyFile(contents)).toThrow(new Error(message));
});

test("no key is needed, but one that is named must exist", () => {
  expect(readGatewayKey({ gateway: {} })).toBeUndefined();
  const gateway = { secretKeyFile: join(directory, "absent") };
  expect(() => readGatewayKey({ gateway })).toThrow("absent: there is no such file");
});
