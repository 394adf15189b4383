name: tests
on: [push, pull_request]
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        stages: [lint docs package, readme, torch lowest, slow, optimised, newest, h100]
    env:
      JAXGEOM_TORCH: cpu
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          # The last is `python3`. The first is for the newest JAX.
          python-version: |
            3.13
            3.11
      - run: .ci/run ${{ matrix.stages }}
