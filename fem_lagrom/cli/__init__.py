"""The `fem-lagrom` command.

`exits.main` runs it, and `commands` lists the commands. Each turns its arguments into calls of the
other packages, and writes their results under names that `outputs` has claimed.
"""

from fem_lagrom.cli.exits import main

__all__ = ["main"]
