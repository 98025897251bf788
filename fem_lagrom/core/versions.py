"""The oldest Firedrake that works. `./run` reads this file too, so it imports nothing of ours."""

import re
from importlib import metadata

OLDEST_FIREDRAKE = "2026.10"


def firedrake_problem() -> str | None:
    """Why the installed Firedrake will not do, if it is too old."""
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None
    if _numbers(version) >= _numbers(OLDEST_FIREDRAKE):
        return None
    return (
        f"Firedrake {version} is too old: fem-lagrom needs Firedrake {OLDEST_FIREDRAKE} or later. "
        "Upgrade it, or deactivate its environment so that ./run builds one."
    )


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]
