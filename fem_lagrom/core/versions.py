"""The versions of Firedrake that we support. `./run` reads this, so it imports nothing of ours.

`fem/internals.py` uses private names of Firedrake, which any new release may change.
"""

import re
from importlib import metadata

OLDEST_FIREDRAKE = "2026.10"
NEWEST_FIREDRAKE = "2026.10"
"""The newest series that the tests have run on, with all its bug-fix releases."""


def firedrake_problem() -> str | None:
    """Return the reason why the installed Firedrake cannot be used, if it is too old."""
    version = _installed()
    if version is None or _series(version) >= _series(OLDEST_FIREDRAKE):
        return None
    return (
        f"Firedrake {version} is too old: fem-lagrom needs Firedrake {OLDEST_FIREDRAKE}. "
        "Upgrade it, or deactivate its environment so that ./run builds one."
    )


def firedrake_doubt() -> str | None:
    """Return a warning, if the installed Firedrake is newer than any that we have tested."""
    version = _installed()
    if version is None or _series(version) <= _series(NEWEST_FIREDRAKE):
        return None
    return (
        f"Firedrake {version} is newer than {NEWEST_FIREDRAKE}, the newest that fem-lagrom was "
        f"tested with, so it may fail. If it does, use Firedrake {NEWEST_FIREDRAKE}."
    )


def _installed() -> str | None:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None


def _series(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]
