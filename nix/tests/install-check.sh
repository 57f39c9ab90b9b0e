# Runs the installed package as far as it goes without Nix or a network, to show that trimming it
# removed nothing that it needs.
#   bash install-check.sh PACKAGE VERSION
set -euo pipefail
package=$1
version=$2

# The path of a socket can have only about 100 bytes, so these names are short.
HOME=$(mktemp -d "$TMPDIR/XXX")
export HOME DROVER_SOCKET=$HOME/s DROVER_STATE_DIR=$HOME/state DROVER_CONFIG=$HOME/config.toml
echo 'listen = ""' >"$DROVER_CONFIG"

# Runs a command until it succeeds, for a minute at least. Only a last failure is shown.
eventually() {
  for _ in {1..120}; do
    if "$@" >/dev/null 2>&1; then return; fi
    sleep 0.5
  done
  "$@" >&2
}

echo "Checking the version"
[[ $("$package/bin/drover" --version) == "$version" ]]

echo "Checking the libraries that are loaded only when a feature needs them"
cd "$package/lib/drover"
"$(<build/node-path)" -e '
  for (const name of ["@aws-sdk/client-ec2", "@aws-sdk/client-s3", "pg", "prom-client", "ssh2"])
    require(name);
'

echo "Checking that the status page is compiled, since the package has no esbuild"
for file in index.html main.js page.css; do [[ -s dist/bundle/page/$file ]]; done

echo "Checking that the scheduler starts, and reads its database"
"$package/bin/drover" serve &
scheduler=$!
trap 'kill $scheduler' EXIT
eventually "$package/bin/drover" status
"$package/bin/drover" builds --json

# What Nix sends to its build hook: no settings, then a derivation for a system that nobody has.
number() { printf '%b' "\\x$(printf %02x "$1")\\0\\0\\0\\0\\0\\0\\0"; }
string() { number ${#1} && printf %s "$1" && head -c $((-${#1} & 7)) /dev/zero; }
offer() {
  number 0 && string try && number 1 && string none-linux
  string "${NIX_STORE:-/nix/store}/00000000000000000000000000000000-check.drv" && number 0
}

for relay in native node; do
  echo "Checking that the $relay relay has an offer declined, with no PATH"
  reply=$HOME/$relay.reply
  touch "$reply"
  status=0
  # Nix keeps the hook's input open until it has the answer.
  # shellcheck disable=SC2094
  { offer && eventually grep -q '^# ' "$reply"; } |
    PATH='' DROVER_RELAY=$relay "$package/bin/drover-hook" 2>"$reply" || status=$?
  cat "$reply"
  [[ $status == 0 ]]
  # A hook that cannot reach the scheduler declines too, but does not name the system.
  grep -q none-linux "$reply"
  grep -q '^# decline' "$reply"
done

trap - EXIT
kill $scheduler
wait $scheduler
