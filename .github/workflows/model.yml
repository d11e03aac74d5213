# Runs the packet suite on tofino-model, with an SDE of yours: see docs/packet-tests.md.
# With the repository variable SDE_IMAGE it runs in that image, on a hosted runner. With SDE alone it runs on your
# own runner, as root. Either is trusted with more than a pull request should get, so those do not start it.
name: model

on:
  push:
    branches: [main]
  workflow_dispatch:
    inputs:
      programs:
        description: The programs to test, separated by spaces. All if empty.
      only:
        description: The suite's groups or cases to run, separated by spaces. All if empty.

permissions:
  contents: read

# A machine holds the huge pages of one bf_switchd.
concurrency: model

jobs:
  no-sde:
    name: not run, as no SDE is set
    if: vars.SDE_IMAGE == '' && vars.SDE == ''
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      # A push only warns, since most forks have no SDE. Whoever starts it by hand expects a result.
      - name: Say that nothing was tested
        run: |
          text="Nothing ran on tofino-model, because no SDE is set. Set the repository variable SDE_IMAGE to a container"
          text="$text image that has one, or SDE to its folder on a self-hosted runner. See docs/packet-tests.md."
          echo "$text" >>"$GITHUB_STEP_SUMMARY"
          if [ "$GITHUB_EVENT_NAME" = push ]; then
            echo "::warning title=No SDE::$text"
          else
            echo "::error title=No SDE::$text"
            exit 1
          fi

  model:
    if: vars.SDE_IMAGE != '' || vars.SDE != ''
    runs-on: ${{ vars.SDE_IMAGE != '' && 'ubuntu-24.04' || fromJSON('["self-hosted", "linux", "x64", "tofino-sde"]') }}
    timeout-minutes: 180
    strategy:
      fail-fast: false
      max-parallel: ${{ vars.SDE_IMAGE != '' && 2 || 1 }}
      matrix:
        target: [tofino, tofino2]
    env:
      IMAGE: ${{ vars.SDE_IMAGE }}
      SDE: ${{ vars.SDE }}
      SDE_INSTALL: ${{ vars.SDE_INSTALL }}
      PYTHON: ${{ vars.SDE_PYTHON }}
      TARGET: ${{ matrix.target }}
      PROGRAMS: ${{ inputs.programs }}
      ONLY: ${{ inputs.only }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false

      - name: Pull the image
        if: vars.SDE_IMAGE != ''
        env:
          REGISTRY_USER: ${{ vars.SDE_REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.SDE_REGISTRY_TOKEN }}
        run: |
          if [ -n "$REGISTRY_TOKEN" ]; then
            # As for Docker, the name's first part is a registry only if it looks like a host.
            registry=()
            if [[ $IMAGE == */* && ${IMAGE%%/*} == *[.:]* ]]; then registry=("${IMAGE%%/*}"); fi
            docker login --username "$REGISTRY_USER" --password-stdin -- "${registry[@]}" <<<"$REGISTRY_TOKEN"
          fi
          docker pull --quiet -- "$IMAGE" || {
            echo "::error title=No image::SDE_IMAGE cannot be pulled. A private one needs SDE_REGISTRY_USER and SDE_REGISTRY_TOKEN."
            exit 1
          }

      # Not the job's `container`, which starts before any step and needs an image that can run the runner's Node.
      - name: Test in the image
        if: vars.SDE_IMAGE != ''
        run: |
          sudo sysctl -w vm.nr_hugepages=196
          # A variable that is empty here keeps the image's own value.
          given=()
          for name in SDE SDE_INSTALL PYTHON TARGET PROGRAMS ONLY; do
            if [ -n "${!name}" ]; then given+=(--env "$name"); fi
          done
          docker run --rm --init --privileged --user root "${given[@]}" \
            --volume "$GITHUB_WORKSPACE:/distcache" --entrypoint /distcache/.ci/model -- "$IMAGE"

      - name: Test on the runner
        if: vars.SDE_IMAGE == ''
        run: .ci/model

      - name: Stop the model, and take back the files that root wrote
        if: always()
        run: |
          trap 'sudo chown -hR "$(id -u):$(id -g)" "$GITHUB_WORKSPACE"' EXIT
          if [ -z "$IMAGE" ] && [ -x build/model-venv/bin/distcache ]; then
            sudo build/model-venv/bin/distcache model down
          fi

      - uses: actions/upload-artifact@v6
        if: always()
        with:
          name: model-${{ matrix.target }}
          path: build/model
