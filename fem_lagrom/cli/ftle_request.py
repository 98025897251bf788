"""The options of `fem-lagrom ftle`, which `cli/ftle.py` passes to the writers of its results."""

from pathlib import Path
from typing import Any, NamedTuple

from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.curves.finding import ridges, vortex_boundaries


class FtleRequest(NamedTuple):
    horizon: str
    start: str | None
    every: str | None
    last: str | None
    steps: int | None
    diagnostic: str
    resolution: int | None
    region: str | None
    out: Path
    curves: Path | None
    precision: str = "auto"

    @property
    def picture(self) -> Path:
        return self.out.with_suffix(".png")

    @property
    def movie(self) -> Path | None:
        return None if self.every is None else self.out.with_suffix(".gif")

    @property
    def wants_vtu(self) -> bool:
        return self.out.suffix.lower() == ".vtu"

    def curves_in(self, field: Any, escaped: Any = None) -> Curves:
        """Return the ridges or the vortex boundaries of a field.

        There are none without --curves.
        """
        if self.curves is None:
            return Curves([])
        find = vortex_boundaries if self.diagnostic == "lavd" else ridges
        return find(field, escaped=escaped)
