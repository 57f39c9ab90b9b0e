import { expect, test } from "vitest";
import { parseDerivedPath, WireError } from "../../src/nix/index.ts";

const path = `/nix/store/${"a".repeat(32)}-hello.drv`;

test.each([
  ["", undefined, false],
  ["!*", "all", false],
  ["!out", ["out"], false],
  ["!dev,out", ["dev", "out"], false],
  ["!out!dev", ["dev"], true],
  ["!out!*", "all", true],
])("a .drv path followed by '%s' asks for %j", (suffix, outputs, dynamic) => {
  const text = path + suffix;
  expect(parseDerivedPath(text)).toEqual({ text, path, outputs, dynamic });
});

test.each(["", "!out", "hello.drv!out", `${path}^out`, `${path}/../x!out`])(
  "'%s' is refused",
  (text) => expect(() => parseDerivedPath(text)).toThrow(WireError),
);
