import { createHash, generateKeyPairSync, verify } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, describe, expect, test } from "vitest";
import { storePathArgument } from "../../src/cli/store-path-argument.ts";
import { readProvenanceKey } from "../../src/config/index.ts";
import { parseConfig } from "../../src/config/load.ts";
import { contentAddressedPath } from "../../src/nix/content-address.ts";
import { narDigest, nix32, PublicKey, SecretKey } from "../../src/nix/index.ts";
import { openEnvelope, signEnvelope } from "../../src/publish/provenance/envelope.ts";
import { Attestor, attest, verifyPath } from "../../src/publish/provenance/index.ts";
import { SteppedClock } from "../stepped-clock.ts";

const root = fs.mkdtempSync(join(tmpdir(), "drover-provenance-"));
afterAll(() => fs.rmSync(root, { recursive: true }));

function newKey(name) {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519");
  const { d, x } = privateKey.export({ format: "jwk" });
  const text = (...parts) =>
    `${name}:${Buffer.concat(parts.map((part) => Buffer.from(part, "base64url"))).toString("base64")}`;
  const secretText = text(d, x);
  return { secretText, secret: new SecretKey(secretText), key: new PublicKey(text(x)), publicKey };
}

const [FARM, OTHER] = [newKey("farm-1"), newKey("farm-1")];
const SIGNER = { key: FARM.secret, builderId: "https://farm.example.org", version: "1.2.3" };
const digest = (text, algorithm = "sha256") => createHash(algorithm).update(text).digest();
const hex = (text) => digest(text).toString("hex");
const pathOf = (name) => `/nix/store/${nix32(digest(name).subarray(0, 20))}-${name}`;
const infoOf = (name, more) => ({
  path: pathOf(name),
  narHash: hex(name),
  narSize: 120,
  references: [],
  ca: "",
  ...more,
});
const [LIB, DEV] = [infoOf("lib"), infoOf("dev")];
const OUT = infoOf("out", { references: [LIB.path] });
const statementIn = ({ body }) => JSON.parse(Buffer.from(JSON.parse(body).payload, "base64"));

function saved(more = {}) {
  const env = [["token", "hunter2"]];
  return {
    spec: {
      drvPath: pathOf("out.drv"),
      derivation: { outputs: [], inputs: [], system: "s", builder: "sh", args: [], env },
      inputs: [LIB.path],
      needs: { system: "x86_64-linux", features: [] },
      limits: { timeoutSeconds: 0 },
      substitute: false,
      client: "ci",
      origin: "graph",
    },
    status: "Built",
    outputs: new Map(Object.entries({ out: OUT, dev: DEV })),
    infos: [OUT, DEV],
    inputs: [{ ...LIB, narHash: `sha256:${nix32(digest("lib"))}` }],
    entry: { machine: { uri: "ssh://big?ssh-key=/root/key" } },
    spans: [
      { phase: "build", start: 0, end: 1000 },
      { phase: "build", start: 2000, end: 3000 },
      { phase: "download", start: 3000 },
    ],
    ...more,
  };
}

describe("an envelope", () => {
  test("is signed over DSSE's encoding, with lengths in bytes", () => {
    const [{ sig }] = JSON.parse(signEnvelope(Buffer.from("é"), FARM.secret)).signatures;
    const signed = Buffer.from("DSSEv1 28 application/vnd.in-toto+json 2 é");
    expect(verify(null, signed, FARM.publicKey, Buffer.from(sig, "base64"))).toBe(true);
  });

  test("opens in either base64 alphabet, but not with another key or after a change", () => {
    const property = fc.property(fc.uint8Array({ minLength: 1 }), fc.nat(), (bytes, at) => {
      const payload = Buffer.from(bytes);
      const envelope = JSON.parse(signEnvelope(payload, FARM.secret));
      const open = (text, ...keys) =>
        openEnvelope(JSON.stringify({ ...envelope, payload: text }), keys);
      expect(open(payload.toString("base64url"), OTHER.key, FARM.key).payload).toEqual(payload);
      expect(open(envelope.payload, OTHER.key).signed).toBe(false);
      payload[at % payload.length] ^= 1;
      expect(open(payload.toString("base64"), FARM.key).signed).toBe(false);
    });
    fc.assert(property, { numRuns: 30 });
  });

  test("is never found in arbitrary text", () => {
    const texts = fc.oneof(fc.string(), fc.json());
    fc.assert(
      fc.property(texts, (text) => {
        expect(openEnvelope(text, [FARM.key]).signed).toBe(false);
      }),
    );
  });
});

test("every spelling of a NAR hash has the same digest", () => {
  const property = fc.property(fc.uint8Array({ minLength: 32, maxLength: 32 }), (array) => {
    const bytes = Buffer.from(array);
    for (const digits of [bytes.toString("hex"), nix32(bytes)])
      expect([narDigest(digits), narDigest(`sha256:${digits}`)]).toEqual([bytes, bytes]);
  });
  fc.assert(property);
});

describe("a statement", () => {
  test("names outputs and inputs by hash, and the attempt that succeeded", () => {
    const attestations = attest(saved(), SIGNER);
    expect(attestations.map(({ path }) => path)).toEqual([OUT.path, DEV.path]);
    expect(attestations[0].key).toBe(
      `provenance/${OUT.path.slice(11, 43)}/${nix32(digest("out"))}.intoto.jsonl`,
    );
    const statement = statementIn(attestations[0]);
    expect(statement).toMatchObject({
      subject: [
        { name: OUT.path, digest: { sha256: hex("out") }, annotations: { output: "out" } },
        { name: DEV.path, digest: { sha256: hex("dev") }, annotations: { output: "dev" } },
      ],
      predicate: {
        buildDefinition: {
          internalParameters: { machine: { uri: "ssh://big", fresh: false } },
          resolvedDependencies: [{ name: LIB.path, digest: { sha256: hex("lib") } }],
        },
        runDetails: {
          metadata: {
            startedOn: "1970-01-01T00:00:02.000Z",
            finishedOn: "1970-01-01T00:00:03.000Z",
          },
        },
      },
    });
    expect(JSON.stringify(statement)).not.toContain("hunter2");
  });

  test.each([
    [1, true],
    [2, false],
    [undefined, false],
  ])("of an instance with maxBuilds = %s has fresh = %s", (maxBuilds, fresh) => {
    const entry = { machine: { uri: "ec2://p/i-1" }, pool: "p", maxBuilds };
    const { predicate } = statementIn(attest(saved({ entry }), SIGNER)[0]);
    expect(predicate.buildDefinition.internalParameters.machine.fresh).toBe(fresh);
  });

  test.each(["AlreadyValid", "Substituted", "ResolvesToAlreadyValid"])(
    "is not made for outputs that were %s",
    (status) => expect(attest(saved({ status }), SIGNER)).toEqual([]),
  );
});

describe("stored provenance", () => {
  function attestorIn(stateDir = fs.mkdtempSync(join(root, "state-")), maxSize = 2 ** 30) {
    const [clock, problems] = [new SteppedClock(), []];
    const onProblem = (reason) => problems.push(reason);
    const attestor = new Attestor({ stateDir, clock, maxSize: () => maxSize, onProblem });
    return { attestor, clock, problems, stateDir, directory: join(stateDir, "provenance-v1") };
  }

  test("is there at once, after a kill and after a restart", async () => {
    const { attestor, stateDir } = attestorIn();
    let signatures = 0;
    const key = { name: "k", signBytes: () => Buffer.from([++signatures]) };
    attestor.record(saved(), { ...SIGNER, key });
    const found = await attestorIn(stateDir).attestor.attestationsOf(DEV.path, DEV.narHash);
    expect(found).toHaveLength(1);
    await attestor.flush();
    const restarted = attestorIn(stateDir).attestor;
    expect(await restarted.attestationsOf(DEV.path, DEV.narHash)).toEqual(found);
    expect(await restarted.latestEnvelope(DEV.path)).toEqual(found[0].body);
    expect(await restarted.attestationsOf(DEV.path, hex("other"))).toEqual([]);
    expect(await restarted.latestEnvelope(LIB.path)).toBeUndefined();
  });

  test("of a rebuild that differs lies beside the first, and is the latest", async () => {
    const { attestor, directory } = attestorIn();
    attestor.record(saved({ infos: [OUT] }), SIGNER);
    await attestor.flush();
    fs.utimesSync(join(directory, fs.readdirSync(directory)[0]), 1, 1);
    attestor.record(saved({ infos: [{ ...OUT, narHash: hex("again") }] }), SIGNER);
    await attestor.flush();
    expect(await attestor.attestationsOf(OUT.path, OUT.narHash)).toHaveLength(1);
    const body = await attestor.latestEnvelope(OUT.path);
    expect(statementIn({ body }).subject[0].digest.sha256).toBe(hex("again"));
  });

  test("stays within its size", async () => {
    const { attestor, directory } = attestorIn(undefined, 5 * 4096);
    for (let index = 0; index < 12; index++)
      attestor.record(saved({ infos: [infoOf(`p${index}`)] }), SIGNER);
    await attestor.flush();
    expect([4, 5]).toContain(fs.readdirSync(directory).length);
  });

  test("waits in memory for a disk that fails, and says so", async () => {
    const { attestor, clock, problems, directory } = attestorIn();
    fs.writeFileSync(directory, "in the way");
    attestor.record(saved(), SIGNER);
    await attestor.flush();
    expect(problems.at(-1)).toContain("EEXIST");
    expect(await attestor.attestationsOf(OUT.path, OUT.narHash)).toHaveLength(1);
    fs.rmSync(directory);
    await clock.step(10_000);
    await expect.poll(() => problems.at(-1)).toBeUndefined();
    expect(fs.readdirSync(directory)).toHaveLength(2);
  });
});

describe("verification", () => {
  const [{ key: KEY, body: BODY }] = attest(saved(), SIGNER);
  function resigned(change) {
    const statement = statementIn({ body: BODY });
    change(statement);
    return {
      objects: { [KEY]: signEnvelope(Buffer.from(JSON.stringify(statement)), FARM.secret) },
    };
  }
  function check({ info = OUT, role = "target", contents = "out", objects, ...more } = {}) {
    const hash = async (_, algorithm) => digest(contents, algorithm);
    return verifyPath(info, role, {
      hasher: { hashNar: hash, hashFile: (_, algorithm) => digest(`file ${contents}`, algorithm) },
      cache: { get: async (key) => (objects ?? { [KEY]: BODY })[key] },
      keys: [FARM.key],
      ...more,
    });
  }
  const narinfo = { [`${OUT.path.slice(11, 43)}.narinfo`]: `NarHash: sha256:${hex("out")}\n` };
  const foreign = attest(saved(), { ...SIGNER, key: OTHER.secret })[0].body;

  test.each([
    ["the path as it was built", { builderId: SIGNER.builderId }, "verified"],
    ["a good line after a foreign one", { objects: { [KEY]: `${foreign}${BODY}` } }, "verified"],
    ["an empty cache", { objects: {} }, "missing"],
    ["another key of the same name", { keys: [OTHER.key] }, "bad-signature"],
    ["an empty object", { objects: { [KEY]: Buffer.alloc(0) } }, "bad-signature"],
    ["changed files", { contents: "changed" }, "mismatch"],
    [
      "another build of the same path",
      { info: { ...OUT, narHash: hex("x") }, contents: "x", objects: { [KEY]: BODY, ...narinfo } },
      "mismatch",
    ],
    ["dropped references", { info: { ...OUT, references: [] } }, "mismatch"],
    ["another builder", { builderId: "https://other.example.org" }, "mismatch"],
    ["another subject", resigned(({ subject }) => subject.shift()), "mismatch"],
    [
      "an unknown build type",
      resigned(({ predicate }) => Object.assign(predicate.buildDefinition, { buildType: "x" })),
      "mismatch",
    ],
    [
      "an unknown external parameter",
      resigned(({ predicate }) =>
        Object.assign(predicate.buildDefinition.externalParameters, { x: 1 }),
      ),
      "mismatch",
    ],
  ])("of %s", async (_, options, verdict) => {
    expect((await check(options)).verdict).toBe(verdict);
  });

  test("does not take a cache that fails for one that lacks the statement", async () => {
    const cache = { get: () => Promise.reject(new Error("away")) };
    await expect(check({ cache })).rejects.toThrow("away");
  });

  test.each([
    ["fixed:r:sha256", "src"],
    ["fixed:r:sha512", "src"],
    ["fixed:sha1", "file src"],
    ["text:sha256", "file src"],
  ])("passes a %s source only as an intact dependency", async (method, hashed) => {
    const ca = `${method}:${nix32(digest(hashed, method.split(":").at(-1)))}`;
    const named = infoOf("src", { ca });
    const info = { ...named, path: contentAddressedPath(named) };
    const verdict = async (more) =>
      (await check({ info, role: "dependency", contents: "src", ...more })).verdict;
    expect(await verdict()).toBe("source");
    expect(await verdict({ contents: "changed" })).toBe("mismatch");
    expect(await verdict({ role: "target" })).toBe("missing");
    expect(await verdict({ info: named })).toBe("missing");
    expect(await verdict({ info: { ...info, references: [LIB.path] } })).toBe("missing");
    expect(await verdict({ info: { ...info, deriver: pathOf("src.drv") } })).toBe("missing");
  });
});

describe("bad input", () => {
  test.each([
    [FARM.secretText, "that is a secret key. Give the public one"],
    ["farm-1:AAAA", "expected NAME:BASE64, as in trusted-public-keys"],
  ])("a wrong public key is refused, and is not quoted (%#)", (text, message) => {
    expect(() => new PublicKey(text)).toThrow(new Error(message));
  });

  test.each([
    ["", "provenance.secretKeyFile is missing"],
    ['secretKeyFile = "key"', "expected an absolute path"],
    ['secretKeyFile = "/k"\nbuilderId = "my farm"', "provenance.builderId: expected a URI"],
    [`secretKeyFile = "${root}/k"`, `provenance.secretKeyFile: ${root}/k: there is no such file`],
  ])("a wrong [provenance] is refused with its cause (%#)", (text, message) => {
    expect(() => readProvenanceKey(parseConfig(`[provenance]\n${text}`, "c"))).toThrow(message);
  });

  test("an argument may link into the store, even if its target is not there", () => {
    fs.symlinkSync(OUT.path, join(root, "result"));
    fs.symlinkSync("result", join(root, "latest"));
    fs.symlinkSync("loop", join(root, "loop"));
    for (const argument of [`${OUT.path}/`, `${root}/result`, `${root}/latest/bin/hello`])
      expect(storePathArgument(argument)).toBe(OUT.path);
    for (const argument of [root, `${root}/loop`])
      expect(() => storePathArgument(argument)).toThrow("is neither in /nix/store/");
  });
});
