"""The `fem-lagrom` command.

`exits.main` runs it, and `commands` declares its arguments. Most commands do their work in the
module of the same name. `canvas` and `pictures` draw the results.
"""

from fem_lagrom.cli.exits import main

__all__ = ["main"]
