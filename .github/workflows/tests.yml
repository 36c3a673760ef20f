name: tests

on:
  push:
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # each Monday, since a new torch can break a commit that passed
  workflow_dispatch:

permissions:
  contents: read

jobs:
  pinned:
    name: Lint, docs and tests
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  versions:
    name: Tests on the ${{ matrix.versions }} versions
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        versions: [oldest, newest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-${{ matrix.versions }}
