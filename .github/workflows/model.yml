# Needs a runner with an SDE, and the repository variable SDE: see docs/bring-up.md.
# It runs as root on that machine, so pull requests do not start it.
name: model

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

# A machine holds the huge pages of one bf_switchd.
concurrency: model

jobs:
  model:
    if: vars.SDE != ''
    runs-on: [self-hosted, linux, x64, tofino-sde]
    timeout-minutes: 180
    strategy:
      fail-fast: false
      max-parallel: 1
      matrix:
        target: [tofino, tofino2]
    env:
      SDE: ${{ vars.SDE }}
      SDE_INSTALL: ${{ vars.SDE_INSTALL || format('{0}/install', vars.SDE) }}
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: make install && .venv/bin/pip install ptf scapy
      - run: .venv/bin/distcache p4 build --target "$TARGET"
      - name: Stop a model that an earlier job left
        run: sudo .venv/bin/distcache model down
      - run: sudo .venv/bin/distcache model test --target "$TARGET" --sde "$SDE" --sde-install "$SDE_INSTALL"
      - name: Stop the model
        if: always()
        run: sudo .venv/bin/distcache model down
      - name: Take back the files that root wrote
        if: always()
        run: sudo chown -hR "$(id -u):$(id -g)" "$GITHUB_WORKSPACE"
      - uses: actions/upload-artifact@v6
        if: always()
        with:
          name: model-${{ matrix.target }}
          path: build/model
