export function heading(text) {
  console.log(`\n== ${text}\n`);
}

/** Passes on Nix's messages, less the hashes. */
export function follow(build) {
  build.child.stderr.on("data", (text) =>
    process.stdout.write(text.replace(/\/nix\/store\/\w{32}-/g, "")),
  );
  return build;
}
