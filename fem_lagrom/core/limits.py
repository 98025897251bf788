"""The largest sizes that we accept. The manual's page on limits lists the same table.

Each limit lies above what users really bring, so that only a slip of the keyboard reaches it.
Work below the limits is still refused, by `require_memory`, if this machine cannot hold it.
"""

from fem_lagrom.core.checks import InputError

LIMITS = {
    "members": 10**5,
    "steps": 10**10,
    "steps of a particle": 10**7,
    "seeds": 10**8,
    "grid points": 10**9,
    "cells": 10**8,
    "snapshots": 10**6,
    "output times": 10**8,
    "levels of nesting": 100,
}


def require_within_limit(kind: str, size: float, fix: str) -> None:
    """Refuse `size` things of a `kind` in `LIMITS` if they are too many, and suggest the `fix`."""
    if size > LIMITS[kind]:
        raise InputError(f"{size:,.0f} {kind} are more than the limit of {LIMITS[kind]:,}. {fix}")
