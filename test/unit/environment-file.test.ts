import fc from "fast-check";
import { expect, test } from "vitest";
import { parseVariables } from "../../src/config/environment-file.ts";

test.each([
  ["A=1\n  \t\nB=2", { A: "1", B: "2" }],
  ["  # A=1\n; B=2\n\texport C = 3 \n", { C: "3" }],
  ["PGPASSWORD=ab#c=d", { PGPASSWORD: "ab#c=d" }],
  ["A=#b\nB=c # why\nC= # none\nD=", { A: "#b", B: "c", C: "", D: "" }],
  [`A=" b # c " # why\nB='it"s'\nC=it's`, { A: " b # c ", B: 'it"s', C: "it's" }],
  [`A="b\nC=d"\nE="f\\ng"\nH='i\\nj'`, { A: "b\nC=d", E: "f\ng", H: "i\\nj" }],
])("%j is read as %j", (text, variables) => {
  expect(parseVariables(text)).toEqual(variables);
});

test.each(["hunter2", "B: hunter2", 'B="hunter2', 'B="hunter"2'])(
  "%j is refused by its line number, and is not quoted",
  (line) => {
    expect(() => parseVariables(`A=1\n\n${line}\nC=3`)).toThrow(
      /^line 3: expected NAME=value or NAME="value"$/,
    );
  },
);

test("any value without a single quote survives between two", () => {
  const values = fc.string().filter((value) => !value.includes("'"));
  fc.assert(
    fc.property(values, values, (A, B) => {
      expect(parseVariables(`A='${A}'\nB='${B}'\n`)).toEqual({ A, B });
    }),
    { seed: 1 },
  );
});
