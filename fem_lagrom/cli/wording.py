"""Rewrites a message to a Python caller as one to the user of a command.

Messages name an argument in backticks, as `time_unit` or `time_unit="days"`. If the command has an
option for that argument, its user reads --time-unit or --time-unit days.
"""

import ast
import re
import shlex
from collections.abc import Mapping

from typer.main import get_command

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")
_SUBJECT = re.compile(r"^\w+(?= must )")  # The checks of `core` begin with the argument's name.


def with_flags(message: str, command: str) -> str:
    """Return the message with the flags of the named command in place of its arguments."""
    from fem_lagrom.cli.commands import app  # The commands import this module.

    found = getattr(get_command(app), "commands", {}).get(command)
    options = found.params if found else []
    flags = {each.name: each.opts[0] for each in options if each.opts[0].startswith("--")}

    def replacement(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in flags:
            return match[0]
        return flags[name] if value is None else f"{flags[name]} {_shell_text(value)}".rstrip()

    message = _SUBJECT.sub(lambda subject: flags.get(subject[0], subject[0]), message)
    return _ARGUMENT.sub(replacement, message)


def _shell_text(python_text: str) -> str:
    """Spell a value as it is typed after a flag. A placeholder, such as NAME, stays as it is."""
    try:
        value = ast.literal_eval(python_text)
    except (ValueError, SyntaxError):
        return python_text
    if value is True or value is ...:
        return "" if value is True else "..."
    if isinstance(value, Mapping):
        value = [f"{key}={entry}" for key, entry in value.items()]
    return shlex.quote(",".join(map(str, value)) if isinstance(value, list | tuple) else str(value))
