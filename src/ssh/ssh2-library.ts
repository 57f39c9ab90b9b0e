import { createRequire } from "node:module";
import type Ssh2 from "ssh2";

let library: typeof Ssh2 | undefined;

/** Loads `ssh2` on first use, so that commands that make no connection do not pay for it. */
export function ssh2(): typeof Ssh2 {
  if (!library) {
    const require = createRequire(import.meta.url);
    library = require("ssh2") as typeof Ssh2;
    // Its key functions work without WebAssembly, but a failure to set that up would end the
    // process.
    require("ssh2/lib/protocol/crypto.js").init.catch(() => {});
  }
  return library;
}
