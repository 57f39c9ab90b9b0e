import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parseBuilders } from "../../src/machines/index.ts";

const parse = (text) =>
  parseBuilders("@/m", {
    localSystem: "x86_64-linux",
    readFile: (path) => (path === "/m" ? text : undefined),
  });
const base64 = (text) => Buffer.from(text).toString("base64");

const BLOB = Buffer.concat([
  Buffer.from("\0\0\0\x0bssh-ed25519\0\0\0\x20"),
  Buffer.alloc(32, 7),
]).toString("base64");
const KEY_LINE = `ssh-ed25519 ${BLOB} root@a`;
const HOST_KEY = base64(`${KEY_LINE}\n`);

describe("a line", () => {
  test.each([
    ["ssh://a x86_64-linux - 4 1 kvm, big-parallel", 6, "only takes builds that require it"],
    ["a - - 4 1 kvm ,big-parallel", 6, "commas and no spaces"],
    ["a x86_64-linux, i686-linux - 4", 2, 'puts "i686-linux" in column 3'],
    ["a x86_64-linux i686-linux", 3, "Systems are column 2"],
    ["ssh://a x86_64-linux 8", 3, "Max jobs is column 4"],
    ["a 8", 2, "Max jobs is column 4"],
    ["a - - - 8 2 kvm", 6, "which is a number"],
    ["a /root/key", 2, "The SSH key is column 3"],
    ["a - kvm", 3, "features are column 6"],
    ["a - - 1 1 kvm big-parallel benchmark", 8, "commas and no spaces"],
    [`a - - 1 1 kvm ${HOST_KEY}`, 7, "That is column 8"],
    [`a - - 1 1 - ssh-ed25519 ${BLOB}`, 7, "That is column 8"],
    [`a - - 1 1 - - - ${HOST_KEY}`, 9, "only eight columns"],
    ["ssh://a ssh://b", 2, "another machine"],
    ["builders = ssh://a", 2, "nix.conf"],
    ["a x86_64-linux \\", 3, "one line"],
    ["aarch64-linux - - 4", 1, "taken for a host name"],
    ["a x86-64-linux", 2, 'Did you mean "x86_64-linux"?'],
    ["a x86_64-linux,arm64-macos", 2, 'Did you mean "aarch64-darwin"?'],
    ["a aarch64-linxu", 2, 'Did you mean "aarch64-linux"?'],
    ["a linux", 2, "not a known system"],
    ["a ,", 2, "names no system"],
    ["a - /root/id.pub", 3, "public key"],
    ["a - ~/.ssh/id", 3, "under nix-daemon is root"],
    ["a - $HOME/id", 3, "not expanded"],
    ["a - id_ed25519", 3, "not an absolute path"],
    ["a - - 0", 4, "gets no builds"],
    ["a - - 1 0", 5, "counts as 1"],
    ["a - - 1 1 kvm,big_parallel", 6, 'Did you mean "big-parallel"?'],
    ['a - - 1 1 "kvm"', 6, "quotes"],
    ["a - - 1 1 kvm none", 7, 'Write "-"'],
    ["a - - 1 1 - kvm,benchmark,big-parallel", 7, "all of these at once"],
    [`a - - 1 1 - - ${BLOB}`, 8, "middle word"],
    [`a - - 1 1 - - ${HOST_KEY.slice(0, 76)}`, 8, "cut short"],
    [`a - - 1 1 - - ${base64(`a ${KEY_LINE}`)}`, 8, "not a public-key line"],
    ["ssh://a?sshkey=/k", 1, 'Did you mean "ssh-key"?'],
    ["ssh://a?compress", 1, "has no value"],
    ["ssh://a?ssh-key=/k?compress=true", 1, 'with "&"'],
    ["ssh://a?ssh-key=/k.pub", 1, "public key"],
    ["ssh:/a", 1, "taken for a directory"],
    ["/etc/nix/machines", 1, 'write "@/etc/nix/machines"'],
  ])("%s is kept, with a warning about column %d", (line, column, advice) => {
    const { machines, problems, warnings } = parse(`\n${line}`);
    expect([machines.length, problems, warnings]).toEqual([
      1,
      [],
      [expect.stringContaining(advice)],
    ]);
    expect(warnings[0]).toMatch(new RegExp(`^/m:2: column ${column} `));
  });

  test.each([
    "nix@poochie.example i686-linux /home/nix/.ssh/id 1 2 kvm benchmark",
    `ssh-ng://builder@linux-builder aarch64-linux /etc/nix/builder_ed25519 4 1 kvm,benchmark,big-parallel - ${HOST_KEY}`,
    "localhost x86_64-linux,builtin,x86_64-v3-linux - 8 1 nixos-test,gccarch-znver3,cuda,devnet local",
    "a armv5tel-linux,powerpc64le-linux,mips64el-linux,wasm32-wasi,x86_64-freebsd - 100 1 kvm,nixos-test kvm,nixos-test",
    "ssh://localhost?remote-store=/tmp/m1?system-features=foo - - 1 1 foo",
    "ssh-ng://a?compress=true&max-connections=4&trusted=1&remote-program=/nix/bin/nix-daemon",
    "local?root=/tmp/x; /srv/store - - 2; daemon; unix:///run/nix.sock",
    "aarch64-linux aarch64-linux; kvm",
    "a x86_64-linux - 8\na aarch64-linux - 2\na x86_64-linux - 1 1 big-parallel big-parallel",
    "a - - 1 1 kvm, - - -",
    "@/etc/nix/machines; @/etc/nix/machines.d/lab; @/run/provisioner/machines",
  ])("%j gets no warning", (text) => {
    expect(parse(text)).toMatchObject({ problems: [], warnings: [] });
  });

  test("with a slip is read as Nix reads it", () => {
    expect(parse("a x86_64-linux 8 - - kvm, big-parallel").machines).toMatchObject([
      {
        address: { sshKey: "8" },
        maxJobs: 1,
        supportedFeatures: ["kvm"],
        mandatoryFeatures: ["big-parallel"],
      },
    ]);
  });

  test("that repeats another names it", () => {
    expect(parse("a\nssh://a - - 4").warnings).toEqual([
      expect.stringMatching(/^\/m:2: .* \/m:1 already lists/),
    ]);
  });

  test("that is refused also names the earlier slip that caused it", () => {
    expect(parse("a x86_64-linux, i686-linux /key 4").problems).toEqual([
      expect.stringMatching(/column 4.*column 2/),
    ]);
  });

  test.each(["@~/machines", "@/etc/nix/machine", "@machines", "@/a/*", "@/a ssh://b"])(
    "%s warns that it is missing",
    (line) => {
      expect(parse(line).warnings).toEqual([expect.stringContaining("/m:1: there is no file")]);
    },
  );
});

describe("Lix's TOML form", () => {
  test("gives the machines that the same lines would", () => {
    const toml = `# farm
      version = 1
      [machines.big]
      uri = "ssh-ng://nix@big"
      system-types = ["x86_64-linux", "i686-linux"]
      ssh-key = "/key"
      jobs = 16
      speed-factor = 2.5
      supported-features = ["kvm"]
      mandatory-features = ["benchmark"]
      ssh-public-host-key = "${KEY_LINE}"
      [machines.off]
      uri = "off"
      enable = false
      [machines."plain.example"]
      uri = "plain"`;
    const lines = `ssh-ng://nix@big x86_64-linux,i686-linux /key 16 2.5 kvm benchmark ${base64(KEY_LINE)}\nplain`;
    expect(parse(toml)).toEqual(parse(lines));
    expect(parse('machines = { a = { uri = "a" } }')).toEqual(parse("a"));
  });

  test.each([
    [
      'uri = "a"\nspeed_factor = 2',
      '/m:5: machines.a has the unknown key "speed_factor". Did you mean "speed-factor"?',
    ],
    ['uri = "a"\njobs = "2"', '/m:5: machines.a.jobs is "2", expected a number.'],
    ['uri = "a"\njobs = -1', '/m:5: machines.a.jobs is "-1", expected a whole number.'],
    [`uri = "a"\nssh-public-host-key = "${HOST_KEY}"`, "not in base64"],
    ["jobs = 1", "/m:3: machines.a has no uri"],
  ])("leaves out only the table with %j", (keys, message) => {
    const list = parse(`[machines.b]\nuri = "b"\n[machines.a]\n${keys}`);
    expect(list).toMatchObject({
      machines: [{ uri: "ssh://b" }],
      problems: [expect.stringContaining(message)],
    });
  });

  test.each([
    ["[machines.a]\nuri = ssh://a", "/m:2: cannot read Lix's TOML form"],
    ["[machines.a]\nuri = “a”", "a curly quote"],
    ['version = 2\n[machines.a]\nuri = "a"', "/m:1: version is 2"],
    ['\n[machine.a]\nuri = "a"', '/m:2: "machine" is not a machine'],
    ['[[machines]]\nuri = "a"', '/m:1: "machines" is not a machine'],
  ])("does not take %j for lines", (text, message) => {
    expect(parse(text)).toMatchObject({
      machines: [],
      problems: [expect.stringContaining(message)],
    });
  });

  test("gets the same warnings, by key", () => {
    expect(parse('[machines.a]\nuri = "a"\nssh-key = "/id.pub"').warnings).toEqual([
      expect.stringContaining('/m:3: machines.a.ssh-key is "/id.pub", which is a public key'),
    ]);
  });
});

test("every message about any text starts with its file and line", () => {
  const words = [
    "a",
    "-",
    "0",
    "8",
    "kvm,",
    "x86_64-linux",
    "/k",
    "?x",
    "=",
    "%",
    BLOB,
    " ",
    " ",
    " ",
    "\n",
    "@",
    '"',
  ];
  const toml = [
    "[machines.a]\n",
    'uri = "a"\n',
    "jobs = ",
    "1\n",
    "[]\n",
    "{}\n",
    "version = ",
    "ssh-key = ",
    "nan\n",
  ];
  const texts = fc.oneof(
    ...[words, toml].map((pieces) =>
      fc.string({ unit: fc.constantFrom(...pieces), maxLength: 20 }),
    ),
  );
  fc.assert(
    fc.property(texts, (text) => {
      const { problems, warnings } = parse(text);
      for (const message of [...problems, ...warnings]) expect(message).toMatch(/^\/m:\d+: /);
    }),
    { numRuns: 1000 },
  );
});
