# UNTRIED: we have had no Docker engine or GitHub runner on which to run this workflow.
name: CI
on:
  push:
    branches: [main]
  pull_request:

jobs:
  checks:
    runs-on: ubuntu-latest
    container: firedrakeproject/firedrake:2026.10.0
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
