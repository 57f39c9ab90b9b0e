# Derivations that need nothing but a static busybox.
{ tools, salt }:
rec {
  busybox = builtins.path { path = tools; name = "busybox"; };

  jobWith = attrs: name: script: derivation ({
    inherit name salt;
    system = builtins.currentSystem;
    builder = "${busybox}/bin/sh";
    args = [ "-ec" "export PATH=${busybox}/bin\n${script}" ];
  } // attrs);

  job = jobWith { };

  # Every sandbox has /gate, which it shares with the test, and /whoami, which names its machine.
  # This one reports that it has started, and where, and then waits to be let go.
  heldWith = attrs: name: jobWith attrs name ''
    cat /whoami >> /gate/${name}.started
    while [ ! -e /gate/${name}.go ] && [ ! -e /gate/all.go ]; do sleep 0.03; done
    cat /whoami > $out
  '';
  held = heldWith { };

  # Like `held`, and it prints numbered lines all the while. Its output is their count.
  talkingWith = attrs: name: jobWith attrs name ''
    cat /whoami >> /gate/${name}.started
    i=0
    while [ ! -e /gate/${name}.go ] && [ ! -e /gate/all.go ] && [ $i != "$lines" ]; do
      i=$((i + 1)); echo "${name} line $i"; sleep 0.05
    done
    echo $i > $out
  '';
  talking = talkingWith { };

  whereWith = attrs: name: jobWith attrs name "cat /whoami > $out";
  where = whereWith { };

  # Random bytes, which do not compress.
  blob = name: megabytes: job name "head -c ${toString (megabytes * 1000000)} /dev/urandom > $out";

  many = count: make: builtins.genList (i: make (toString i)) count;

  # Each output refers to the one before, so the closure grows along the chain.
  chain = count: builtins.foldl' (previous: i: job "link-${i}" "echo ${previous} > $out") "" (many count (i: i));
}
