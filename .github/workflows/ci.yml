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
      # The image is Ubuntu, whose chromium package is a snap that cannot run in a container.
      - uses: browser-actions/setup-chrome@v2
        id: chrome
        with:
          install-chromedriver: true
          install-dependencies: true
      - run: |
          ln -s "${{ steps.chrome.outputs.chrome-path }}" /usr/local/bin/chromium
          ln -s "${{ steps.chrome.outputs.chromedriver-path }}" /usr/local/bin/chromedriver
      - run: .ci/run
