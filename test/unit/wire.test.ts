import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  dependenciesFirst,
  message,
  nix32,
  parseDerivation,
  str,
  strings,
  u64,
  unparseDerivation,
  WireReader,
} from "../../src/nix/index.ts";
import { readNar } from "../../src/nix/nar.ts";
import { fromNix32 } from "../../src/nix/store-path.ts";

function readerOf(bytes, chunkSize = 1) {
  const count = Math.ceil(bytes.length / chunkSize);
  return new WireReader(
    Readable.from(
      Array.from({ length: count }, (_, i) => bytes.subarray(i * chunkSize, (i + 1) * chunkSize)),
    ),
  );
}

test("what is written is read back, however it is cut up", async () => {
  const values = [
    fc.maxSafeNat(),
    fc.array(fc.string({ unit: "grapheme" })),
    fc.integer({ min: 1, max: 20 }),
  ];
  await fc.assert(
    fc.asyncProperty(...values, async (number, texts, chunkSize) => {
      const reader = readerOf(message(u64(number), strings(texts)), chunkSize);
      expect([await reader.u64(), await reader.texts(), await reader.atEnd()]).toEqual([
        number,
        texts,
        true,
      ]);
    }),
  );
});

test("an absurd length is refused before its bytes are waited for", async () => {
  await expect(readerOf(u64(2 ** 40)).bytes()).rejects.toThrow(/absurd length/);
});

test("nix32 is Nix's, and can be undone", () => {
  const hex = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
  // This is what `nix-hash --type sha256 --to-base32` prints for it.
  const digits = "1b8m03r63zqhnjf7l5wnldhh7c134ap5vpj0850ymkq1iyzicy5s";
  expect(nix32(Buffer.from(hex, "hex"))).toBe(digits);
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 32, maxLength: 32 }), (bytes) =>
      fromNix32(nix32(bytes)).equals(bytes),
    ),
  );
});

describe("a NAR from Nix", () => {
  // `nix-store --dump` of Nix 2.8 wrote this from a tree with an empty directory (dir/empty), an
  // executable (dir/program), an empty file (nothing) and a symbolic link (zlink).
  const nar = readFileSync(new URL("../fixtures/tree.nar", import.meta.url));
  const pass = (bytes, size) => buffer(readNar(readerOf(bytes), size));

  test("passes a byte at a time, and what follows it stays unread", async () => {
    const reader = readerOf(message(nar, str("next")));
    expect(await buffer(readNar(reader, nar.length))).toEqual(nar);
    expect(await reader.text()).toBe("next");
  });

  test("is refused if its size is not the announced one, or a name climbs out", async () => {
    await expect(pass(nar, nar.length + 8)).rejects.toThrow(/shorter/);
    await expect(pass(nar, nar.length - 8)).rejects.toThrow(/longer/);
    const climbing = Buffer.from(nar.toString("latin1").replace("nothing", "x/../ab"), "latin1");
    await expect(pass(climbing, nar.length)).rejects.toThrow(/forbidden/);
  });
});

test("any bytes survive a derivation's quoting", () => {
  const escapes = { "\n": "\\n", "\r": "\\r", "\t": "\\t", '"': '\\"', "\\": "\\\\" };
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 200 }), (bytes) => {
      const value = Buffer.from(bytes).toString("latin1");
      const text = `Derive([],[],[],"s","b",[],[("k","${value.replace(/[\n\r\t"\\]/g, (c) => escapes[c])}")])`;
      expect(parseDerivation(Buffer.from(text, "latin1")).env).toEqual([["k", value]]);
    }),
  );
});

test("paths are ordered after their references", () => {
  const graphs = fc.array(fc.array(fc.nat()), { minLength: 1 }).chain((edges) => {
    const infos = edges.map((targets, i) => ({
      path: `p${i}`,
      references: targets.map((target) => `p${target % (i + 1)}`),
    }));
    return fc.shuffledSubarray(infos, { minLength: infos.length });
  });
  fc.assert(
    fc.property(graphs, (infos) => {
      const seen = new Set();
      for (const { path, references } of dependenciesFirst(infos)) {
        seen.add(path);
        expect(references.filter((reference) => !seen.has(reference))).toEqual([]);
      }
      expect(seen.size).toBe(infos.length);
    }),
  );
});

test("a .drv reads back as it was written, whatever its strings hold, and no part of one does", () => {
  const unit = fc.constantFrom(...'"\\\nn,)]\xffa');
  const text = fc.string({ unit, maxLength: 6 });
  const fields = fc.record({ system: text, builder: text, args: fc.array(text) });
  fc.assert(
    fc.property(fields, fc.nat(), (written, cutAt) => {
      const derivation = { outputs: [], inputs: [], env: [], ...written };
      const file = Buffer.from(unparseDerivation(derivation), "latin1");
      expect(parseDerivation(file)).toMatchObject(derivation);
      const part = file.subarray(0, cutAt % file.length);
      expect(() => parseDerivation(part)).toThrow("not a derivation");
    }),
  );
});
