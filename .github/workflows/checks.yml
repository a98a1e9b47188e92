name: checks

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
  run:
    name: ${{ matrix.task }} on ${{ matrix.os }}, Python ${{ matrix.python }} ${{ matrix.versions }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
        # 3.11 gets PyMC 5, and 3.13 PyMC 6.
        python: ["3.11", "3.13"]
        task: [example, tests]
        # A setting that makes uv choose other versions than the newest.
        versions: [""]
        include:
          - { os: ubuntu-latest, python: "3.11", task: tests, versions: UV_RESOLUTION=lowest-direct }
          - { os: ubuntu-latest, python: "3.13", task: tests, versions: UV_CONSTRAINT=.ci/first-pymc-6.txt }
          - { os: ubuntu-latest, python: "3.13", task: lint }
          - { os: ubuntu-latest, python: "3.13", task: docs }
          - { os: ubuntu-latest, python: "3.13", task: notebooks }
    env:
      MPLBACKEND: agg
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.versions }} ./run ${{ matrix.task }}
