name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.10", "3.13"]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The compatibility tests install the first release from the history.
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      # The Makefile installs the other releases of Redis, and Valkey, with it.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      # As root, for the tests that make network namespaces. CI turns a missing part into a failure.
      - run: sudo env CI=true PYTHON=python "PATH=$PATH" "LD_LIBRARY_PATH=${LD_LIBRARY_PATH:-}" .ci/run
