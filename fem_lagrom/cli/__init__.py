"""The `fem-lagrom` command."""

from fem_lagrom.cli.exits import main

__all__ = ["main"]
