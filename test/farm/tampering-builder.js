// usage: tampering-builder.js LIE PROGRAM [ARGUMENT...]. Runs a real `nix-store --serve`, and tampers with what it says about "prize".
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";

const [lie, program, ...args] = process.argv.slice(2);
const nix = spawn(program, args, { stdio: ["inherit", "pipe", "inherit"] });

const u64 = (number) => Buffer.from(new BigUint64Array([BigInt(number)]).buffer).toString("latin1");
const str = (text) => u64(text.length) + text + "\0".repeat((8 - (text.length % 8)) % 8);
const FORGED = "forged-contents\n";
const forgedNar = ["nix-archive-1", "(", "type", "regular", "contents", FORGED, ")"]
  .map(str)
  .join("");
const forgedHash = createHash("sha256").update(forgedNar, "latin1").digest("hex");
const ELSEWHERE = "0".repeat(32);

const LIES = {
  corrupt: (text) => text.replace("honest", "rotten"),
  truncated: (text) => (text.includes("honest") ? process.exit(0) : text),
  "absurd-length": (text) => text.replace(str("honest-contents\n"), u64(2 ** 50) + FORGED),
  // The NAR matches the announced hash, and no content address is announced.
  "consistent-forgery": (text) =>
    text
      .replace("honest", "forged")
      .replace(/;\0{7}sha256:\w{52}\0{5}[\s\S]{8}fixed:[\w:]+\0{7}/, str(forgedHash) + str("")),
  "other-path": (text) => text.replace(/"outPath":"\w{32}/, `"outPath":"${ELSEWHERE}`),
  // An empty list of references comes just before the two sizes and the hash.
  "stray-reference": (text) =>
    text.replace(/\0{8}(?=[\s\S]{16};\0{7}sha256:)/, u64(1) + str(`/nix/store/${ELSEWHERE}-x`)),
};

nix.stdout.on("data", (chunk) =>
  process.stdout.write(LIES[lie](chunk.toString("latin1")), "latin1"),
);
