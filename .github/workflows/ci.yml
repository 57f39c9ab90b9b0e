name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      # Nix's sandbox and several tests need user namespaces, which Ubuntu restricts by default.
      - name: Allow user namespaces
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0

      # MinIO and cosign come from conda-forge. The container below gets this program.
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: ${{ runner.temp }}/bin/micromamba
          init-shell: none

      # scripts/provide.js installs Debian's packages and fetches a second Nix from Debian's
      # mirror, so the tests run in Debian. The container is privileged because Docker otherwise
      # forbids creating namespaces and mounting /proc in them. `--init` reaps the processes that
      # tests orphan, and Chromium needs more shared memory than Docker's default. The checkout is
      # copied so that it belongs to root, since git refuses another user's repository.
      - name: Run .ci/run and the slow tests in Debian
        run: |
          docker run --rm --privileged --init --shm-size=1g --env CI \
            --volume "$GITHUB_WORKSPACE:/checkout:ro" \
            --volume "$RUNNER_TEMP/bin/micromamba:/usr/local/bin/micromamba:ro" \
            node:${{ matrix.node }}-bookworm \
            sh -ec 'cp -R /checkout /drover; cd /drover; apt-get update -qq; .ci/run; npm run test:slow'
