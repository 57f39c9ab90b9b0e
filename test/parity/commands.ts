// Stock Nix commands that must do the same against the gateway as against a plain host.
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

const simple = (name, attrs = "{}") => `logged ${attrs} "${name}" "echo ${name} > $out"`;
const over = (name, input, attrs = "{}") => `logged ${attrs} "${name}" "echo \${${input}} > $out"`;
const failing = (name) => `logged {} "${name}" "echo the-log-of-$name; exit 1"`;
const UNSIGNED = "--no-check-sigs";

const worker = ({ scheme }) => scheme === "ssh-ng";
const withCa = (setting) => worker(setting) && setting.ca;

/** These are put into the servers' substituter before any command runs. */
export const CACHED = {
  plain: over("cached", simple("below-cached")),
  shy: simple("shy", "{ allowSubstitutes = false; }"),
  floating: over("cached-floating", simple("below-floating", "floating"), "floating"),
  early: over("early", `logged floating "same" "echo same > $out"`, "floating"),
};

function flake(side, name, body) {
  const directory = join(side.laptop.dir, name);
  mkdirSync(directory);
  const check = side.expr(body).at(-1);
  side.lab.write(
    `${side.laptop.name}/${name}/flake.nix`,
    `{ outputs = _: { checks.\${builtins.currentSystem}.x = ${check}; }; }`,
  );
  return `path:${directory}`;
}

async function sendDerivation(side, body) {
  const [drvPath] = (await side.run("nix-instantiate", side.expr(body))).lines;
  await side.nix("copy", "--to", side.store, "--derivation", drvPath);
  return drvPath;
}

/** Each has `run`, and `when` unless it suits every setting. */
export const COMMANDS = {
  "nix config check": {
    when: worker,
    run: async (side) =>
      side.count(
        await side.laptop.run("nix", ["config", "check", "--store", side.store]).done,
        "PASS.*protocol",
      ),
  },
  "nix store info": {
    async run(side) {
      const { stdout } = await side.laptop
        .run("nix", ["store", "info", "--json", "--store", side.store])
        .ok();
      side.seen.push(JSON.parse(stdout).trusted);
    },
  },
  "nix build, twice, and every field of path-info": {
    when: worker,
    async run(side) {
      const body = `logged { outputs = [ "out" "dev" ]; } "top" "echo \${${simple("base")}} > $out; echo $out > $dev"`;
      const path = await side.out(body);
      await side.build(body);
      await side.nix(
        "path-info",
        "--json",
        "--json-format",
        "1",
        "-r",
        "--store",
        side.store,
        path,
      );
      await side.nix("path-info", "--closure-size", side.remote, side.expr(body));
      await side.nix("store", "cat", "--store", side.store, path);
      await side.nix("store", "path-from-hash-part", "--store", side.store, path.slice(11, 43));
      for (const query of [
        "--references",
        "--referrers",
        "--deriver",
        "--valid-derivers",
        "--hash",
      ])
        await side.run("nix-store", "--store", side.store, "-q", query, path);
    },
  },
  "nix-build": {
    when: worker,
    run: (side) =>
      side.run(
        "nix-build",
        "--no-out-link",
        side.remote,
        side.expr(over("legacy", simple("base"))),
      ),
  },
  "nix copy --from, of a derivation that is new": {
    when: worker,
    async run(side) {
      await side.nix(
        "copy",
        UNSIGNED,
        "--from",
        side.store,
        "--eval-store",
        "auto",
        side.expr(simple("fresh")),
      );
      side.seen.push(side.laptop.list(/-fresh$/));
    },
  },
  "nix copy --from, after nix build": {
    when: worker,
    async run(side) {
      await side.build(simple("fetched"));
      await side.nix("copy", UNSIGNED, "--from", side.store, side.expr(simple("fetched")));
      side.seen.push(side.laptop.list(/-fetched$/));
    },
  },
  "nix copy --to, signed, and back": {
    async run(side) {
      const path = await side.local(over("sent", simple("sent-below")));
      await side.nix("store", "sign", "-r", "--key-file", side.key.file, path);
      await side.nix("copy", "--to", side.store, path);
      await side.nix("copy", "--from", side.store, "--to", `file://${side.laptop.dir}/back`, path);
      await side.nix("store", "verify", "-r", "--store", `file://${side.laptop.dir}/back`, path);
    },
  },
  "nix copy --to, unsigned": {
    run: async (side) => side.nix("copy", "--to", side.store, await side.local(simple("unsigned"))),
  },
  "nix copy --to --no-check-sigs": {
    run: async (side) =>
      side.nix("copy", UNSIGNED, "--to", side.store, await side.local(simple("unchecked"))),
  },
  "nix store add, and nix store sign": {
    when: worker,
    async run(side) {
      const [path] = (
        await side.nix("store", "add", "--store", side.store, side.lab.write("added", "text"))
      ).lines;
      await side.nix("store", "sign", "--store", side.store, "--key-file", side.key.file, path);
      await side.nix("path-info", "--sigs", "--store", side.store, path);
    },
  },
  "nix-store --realise of a .drv that was copied": {
    async run(side) {
      await side.run(
        "nix-store",
        "--store",
        side.store,
        "--realise",
        "--dry-run",
        await sendDerivation(side, simple("listed")),
      );
      const drvPath = await sendDerivation(side, over("realised", simple("realised-below")));
      await side.run("nix-store", "--store", side.store, "--realise", drvPath);
      await side.run("nix-store", "--store", side.store, "-qR", "--include-outputs", drvPath);
    },
  },
  "the server as a remote builder": {
    async run(side) {
      const flags = ["-j0", "--builders", `${side.store} - - 1 1 ca-derivations`];
      await side.run("nix-build", "--no-out-link", flags, side.expr(simple("remote")));
      await side.run("nix-build", "--no-out-link", flags, side.expr(failing("remote-bad")));
    },
  },
  "one failure among many targets": {
    when: worker,
    async run(side) {
      const body = `let bad = ${failing("bad")}; in [ bad ] ++ many 30 (i: logged {} "after-\${i}" "echo \${bad} > $out")`;
      const { stderr } = await side.build(body);
      // A plain host quotes the log twice.
      side.seen.push(
        [1, 2].includes(stderr.match(/> the-log-of-bad/g)?.length),
        stderr.match(/^error:/gm).length <= 3,
      );
    },
  },
  "--rebuild and --check": {
    when: worker,
    async run(side) {
      const random = `logged {} "random" "head -c 16 /dev/urandom > $out"`;
      await side.run("nix-build", "--no-out-link", "--check", side.remote, side.expr(random));
      for (const body of [simple("steady"), random]) {
        await side.build(body);
        side.count(
          await side.nix("build", "--no-link", "--rebuild", side.remote, side.expr(body)),
          "may not be deterministic",
        );
      }
    },
  },
  "import from derivation": {
    when: worker,
    run: (side) =>
      side.build(
        `logged {} "outer" "echo \${toString (import (logged {} "inner" "echo 1 > $out"))} > $out"`,
        "--option",
        "require-sigs",
        "false",
      ),
  },
  "a system that no builder has": {
    when: worker,
    run: (side) => side.build(simple("foreign", `{ system = "mips-linux"; }`)),
  },
  "a fixed output with the wrong hash": {
    when: worker,
    async run(side) {
      const attrs = `{ outputHashMode = "flat"; outputHashAlgo = "sha256"; outputHash = "${"0".repeat(64)}"; }`;
      const { code, stderr } = await side.laptop.run("nix", [
        "build",
        "--no-link",
        ...side.remote,
        ...side.expr(simple("wrong", attrs)),
      ]).done;
      side.seen.push(code !== 0, /got: +sha256/.test(stderr));
    },
  },
  "the host's limits": {
    when: worker,
    async run(side) {
      await side.build(`logged {} "silent" "sleep 60; echo > $out"`);
      await side.build(`logged {} "endless" "while sleep 0.3; do echo .; done"`);
      await side.build(`logged {} "loud" "seq 100000; echo > $out"`);
    },
  },
  "a cached output, which a dry run announces": {
    when: worker,
    async run(side) {
      for (const body of [CACHED.plain, CACHED.shy]) {
        await sendDerivation(side, body);
        side.count(await side.build(body, "--dry-run"), "will be fetched", "will be built");
        await side.build(body);
      }
    },
  },
  "a dry run of a derivation that is new": {
    when: worker,
    run: async (side) =>
      side.count(
        await side.build(simple("unseen"), "--dry-run"),
        "will be built",
        "don't know how",
      ),
  },
  "a floating output": {
    when: withCa,
    async run(side) {
      const body = over("deferred", over("float", simple("float-below", "floating"), "floating"));
      await side.build(body);
      await side.run("nix-build", "--no-out-link", side.remote, side.expr(body));
      await side.nix(
        "copy",
        UNSIGNED,
        "--from",
        side.store,
        "--eval-store",
        "auto",
        side.expr(body),
      );
    },
  },
  "a cached floating output": {
    when: withCa,
    async run(side) {
      await sendDerivation(side, CACHED.floating);
      side.count(
        await side.build(CACHED.floating, "--dry-run"),
        "will be fetched",
        "will be built",
      );
      await side.build(CACHED.floating);
    },
  },
  "a floating output that is cached once its input is resolved": {
    when: withCa,
    run: (side) =>
      side.build(over("early", `logged floating "same" ": other; echo same > $out"`, "floating")),
  },
  "a signed realisation, in and out again": {
    when: withCa,
    async run(side) {
      const expr = side.expr(simple("signed-floating", "floating"));
      await side.nix("build", "--no-link", "--option", "secret-key-files", side.key.file, expr);
      await side.nix("copy", "--to", side.store, expr);
      const back = join(side.laptop.dir, "realised");
      await side.nix(
        "copy",
        "--from",
        side.store,
        "--to",
        `file://${back}`,
        "--eval-store",
        "auto",
        expr,
      );
      const [name] = readdirSync(`${back}/realisations`);
      side.seen.push(JSON.parse(readFileSync(`${back}/realisations/${name}`)).signatures.length);
    },
  },
  "nix flake check": {
    when: worker,
    async run(side) {
      await side.nix(
        "flake",
        "check",
        "--impure",
        side.remote,
        flake(side, "good", simple("check")),
      );
      await side.nix(
        "flake",
        "check",
        "--impure",
        side.remote,
        flake(side, "bad", failing("bad-check")),
      );
    },
  },
  "nix store copy-log": {
    when: worker,
    async run(side) {
      const path = await side.local(`logged {} "with-log" "echo a line; echo > $out"`);
      await side.nix("store", "copy-log", "--to", side.store, path);
    },
  },
  "a path that nobody has": {
    async run(side) {
      const path = `/nix/store/${"0".repeat(32)}-nothing`;
      await side.nix("path-info", "--store", side.store, path);
      await side.nix("copy", "--from", side.store, path);
      await side.run(
        "nix-store",
        "--store",
        side.store,
        "--check-validity",
        "--print-invalid",
        path,
      );
    },
  },
  "nix path-info --all": {
    when: worker,
    run: async (side) =>
      side.seen.push(
        (await side.laptop.run("nix", ["path-info", "--all", "--store", side.store]).done).code,
      ),
  },
  "nix store gc": {
    when: worker,
    run: async (side) =>
      side.seen.push(
        (await side.laptop.run("nix", ["store", "gc", "--max", "1", "--store", side.store]).done)
          .code,
      ),
  },
};

/** The differences that are meant. Each has the words with which the manual gives its reason. */
export const MEANT = {
  "nix copy --to, unsigned": {
    when: ({ client, scheme }) => client === "ci" && scheme === "ssh-ng",
    manual: "without `--no-check-sigs`",
  },
  "nix flake check": {
    when: ({ evalStore }) => evalStore,
    manual: "`nix flake check --eval-store auto`",
  },
  "a signed realisation, in and out again": {
    when: ({ client }) => client === "guest",
    manual: "A realisation from an untrusted client",
  },
  "nix path-info --all": { manual: "`--all`" },
  "nix store gc": { manual: "`nix store gc`" },
};
