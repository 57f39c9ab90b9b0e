import { expect } from "vitest";
import { test } from "../farm/fixture.ts";

/** Each prints what the shell would offer at the end of a command line. */
const SHELLS = {
  bash: (script, line) => [
    "-c",
    `. ${script}; COMP_WORDS=(${line}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    _drover drover "\${COMP_WORDS[-1]}" "\${COMP_WORDS[-2]}"; echo "\${COMPREPLY[@]}"`,
  ],
  fish: (script, line) => ["--no-config", "-c", `source ${script}; complete -C '${line}'`],
  // zsh completes only in its line editor, so another zsh types the line and a tab there.
  zsh: (script, line) => [
    "-fc",
    `zmodload zsh/zpty; zpty z zsh -fi
    zpty -w z 'fpath=(${script.replace(/[^/]*$/, "")} $fpath); autoload compinit; compinit -u -D'
    zpty -w z 'drover() { print "completed:$* end" }'
    zpty -w z $'${line}\\t'
    zpty -r z said '*completed:[a-z]* end*'; print -r -- \${said##*completed:}`,
  ],
};

test.for(Object.keys(SHELLS))(
  "%s completes commands, options and choices",
  async (shell, { lab }) => {
    const script = lab.write("_drover", (await lab.drover(["completions", shell]).ok()).stdout);
    const expected = {
      "drover can": "cancel",
      "drover log --fo": "--follow",
      "drover builds --result ti": "timed-out",
      "drover uploads a": "add",
    };
    for (const [line, word] of Object.entries(expected)) {
      const { stdout } = await lab.client.run(shell, SHELLS[shell](script, line)).ok();
      expect(stdout.split(/[\s:]+/), line).toContain(word);
    }
  },
);
