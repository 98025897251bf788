"""Tests the reading of the files against the physics. This is the last step of `reader.py`.

Ocean currents and winds are nearly free of divergence. A component that is wrongly rotated, shifted
or reversed turns vorticity into divergence. So for one frame we measure

    ratio = mean |du/dx + dv/dy| / mean |dv/dx - du/dy|

for the chosen reading and for the few other possible ones. We warn if another gives a much smaller
ratio. We use absolute values, because squares would let a few fronts decide the result.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from fem_lagrom.core.checks import warn
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout
from fem_lagrom.readers.netcdf.layouts.staggering import OFFSETS
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout
from fem_lagrom.readers.netcdf.recognise import RecognisedGrid

_FEWEST_POINTS, _MOST_POINTS = 50, 1000
_NEGLIGIBLE = 0.03  # A divergence below this fraction of the whole gradient needs no explanation.
_FAR_LESS = 0.55  # Another reading must reduce the ratio by this factor.
_FAR_LESS_UNLIKELY = 0.4  # The factor for a reading that no known file format needs.
_PLAUSIBLE = 0.6  # It must also bring the ratio below this value.
# Above this ratio the flow is like a wave. Exchanging its components would always make it a shear.
_WAVE = 3.0


class Alternative(NamedTuple):
    """Another way to read the same numbers."""

    gradient: np.ndarray  # The velocity gradient at the sampled points: (points, 2, 2).
    description: str
    advice: str
    factor: float = _FAR_LESS


def _divergence_and_vorticity(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return gradient[:, 0, 0] + gradient[:, 1, 1], gradient[:, 1, 0] - gradient[:, 0, 1]


def _ratio(gradient: np.ndarray) -> float:
    divergence, vorticity = np.nansum(np.abs(_divergence_and_vorticity(gradient)), axis=1)
    return float(divergence / vorticity) if vorticity else np.inf


class _Sample:
    """A random sample of nodes that lie well inside the water, with their neighbours.

    On a structured grid, only these nodes are interpolated, which keeps the test cheap.
    """

    def __init__(self, layout: GridLayout, arrays: Sequence[np.ndarray]) -> None:
        self._layout = layout
        # Zeros may be land, unless one component is zero nearly everywhere, as in a channel.
        has_zero_land = all(np.mean(np.abs(array) > 0) > 0.01 for array in arrays)
        self._arrays = [np.where(p == 0, np.nan, p) if has_zero_land else p for p in arrays]
        if isinstance(layout, StructuredLayout):
            chosen, neighbours, starts = self._on_grid(layout)
        else:
            chosen, neighbours, starts = self._on_mesh(layout)
        self.count = len(chosen)
        self.nodes = np.concatenate([chosen, neighbours])
        if self.count < _FEWEST_POINTS:
            return
        entries = np.ones(len(neighbours)), self.count + np.arange(len(neighbours)), starts
        links = csr_array(entries, shape=(self.count, len(self.nodes)))
        self._stencil = Stencil(layout.points[self.nodes], links, 2, layout.domain)
        self.values = self.shifted_values(np.zeros((2, 2)))
        self._is_kept: Any = slice(None)
        sizes = np.linalg.norm(self.gradient(self.values), axis=(1, 2))
        # One singular point, such as a pole, could outweigh all the others.
        self._is_kept = sizes <= np.nanquantile(sizes, 0.99)

    def _on_grid(self, layout: StructuredLayout) -> tuple[np.ndarray, ...]:
        nx, ny = layout.grid.shape
        count = (nx - 2) * (ny - 2)
        random = np.random.default_rng(0)
        i, j = np.divmod(random.choice(count, min(count, 4 * _MOST_POINTS), replace=False), ny - 2)
        nodes = (i + 1) * ny + j + 1
        # A shifted reading reaches one cell farther than the neighbours do.
        is_wet = np.ones(len(nodes), bool)
        for array, indices in zip(self._arrays, layout.array_indices(nodes), strict=True):
            is_known = np.pad(np.isfinite(array), 2)
            # Nodes beyond the fold of a tripolar grid take the last row of the file.
            i, j = np.minimum(indices + 2.5, np.add(array.shape, 1)[:, None]).astype(int)
            for di, dj in ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2)):
                is_wet &= is_known[i + di, j + dj]
        chosen = nodes[is_wet][:_MOST_POINTS]
        return chosen, (chosen[:, None] + [1, -1, ny, -ny]).ravel(), 4 * np.arange(len(chosen) + 1)

    def _on_mesh(self, layout: GridLayout) -> tuple[np.ndarray, ...]:
        is_dry = layout.nodes_affected_by([np.isnan(array) for array in self._arrays])
        links = layout.links(np.ones(len(is_dry), bool))
        is_dry |= np.diff(links.indptr) < 5  # These lie on the boundary, with few exceptions.
        inside = np.flatnonzero(~is_dry & (links @ is_dry.astype(float) == 0))
        chosen = np.random.default_rng(0).permutation(inside)[:_MOST_POINTS]
        return chosen, links[chosen].indices, links[chosen].indptr

    def shifted_values(self, cells: np.ndarray) -> np.ndarray:
        """Return the components (nodes, 2), with component k shifted by cells[k] in its array."""
        if not isinstance(self._layout, StructuredLayout):
            return self._layout.to_nodes(self._arrays)[self.nodes]
        parts = zip(self._arrays, self._layout.array_indices(self.nodes), cells, strict=True)
        return np.column_stack([_values_at(*part) for part in parts])

    def gradient(self, values: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the velocity gradient (points, 2, 2), from components and their directions."""
        directions = self._layout.directions[self.nodes] if directions is None else directions
        velocity = np.einsum("nc,nca->na", values, directions)
        return self._stencil.surface_gradient(velocity)[self._is_kept]


def _values_at(array: np.ndarray, indices: np.ndarray, shift: Any) -> np.ndarray:
    places = indices + np.reshape(shift, (2, 1))
    return ndimage.map_coordinates(array, places, order=1, cval=np.nan)


def _best_turn(gradient: np.ndarray) -> Alternative | None:
    """Rotate the velocity by the angle that minimises its divergence in the least-squares sense.

    A rotation by a turns the divergence D and the vorticity Z into the divergence D cos(a) - Z
    sin(a). Its sum of squares is least where tan(2 a) = 2 D . Z / (Z . Z - D . D).
    """
    d, z = _divergence_and_vorticity(gradient)
    angle = np.arctan2(2 * d @ z, z @ z - d @ d) / 2
    # A quarter turn makes any source into a vortex, and a smaller turn does the same to a uniform
    # spiral. So an improvement in these cases is no evidence.
    if abs(angle) > np.pi / 4 or z.std() < abs(z.mean()):
        return None
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    way = "anticlockwise" if angle > 0 else "clockwise"
    description = f"the velocity turned {way} by {np.degrees(abs(angle)):.0f} degrees"
    advice = "Check `components`, and whether the data were rotated twice."
    return Alternative(turn @ gradient, description, advice, _FAR_LESS_UNLIKELY)


def _other_readings(
    sample: _Sample, found: RecognisedGrid, names: Sequence[str]
) -> Iterator[Alternative]:
    u, v = names
    values = sample.values
    gradient = sample.gradient(values)
    advice = f"Try `velocity='{u},{_opposite(v)}'` or `velocity='{_opposite(u)},{v}'`."
    yield Alternative(sample.gradient(values * [1, -1]), "one component reversed", advice)
    if _ratio(gradient) < _WAVE:
        advice = f"Try `velocity='{v},{u}'`."
        yield Alternative(sample.gradient(values[:, ::-1]), "the components exchanged", advice)
    if found.other_directions:
        option, directions = found.other_directions
        words = "along the grid" if option == "grid" else "pointing east and north"
        advice = f"Try `components='{option}'`."
        yield Alternative(
            sample.gradient(values, directions(sample.nodes)), f"the components {words}", advice
        )

    if turned := _best_turn(gradient):
        yield turned

    if found.stagger is None or max(map(abs, found.stagger)) > 0.5:
        return
    for option, offset in OFFSETS.items():
        if (offset, offset) != found.stagger:
            moved = sample.shifted_values(np.diag(np.subtract(found.stagger, offset)))
            advice = f"Try `staggering='{option}'`."
            yield Alternative(sample.gradient(moved), "another staggering", advice)
    for axis in (0, 1):
        for cells in (-1, 1):
            moved = sample.shifted_values(np.outer([cells, 0], np.eye(2)[axis]))
            description = f"'{u}' moved by one cell along {'xy'[axis]}"
            advice = "Check that both components were cut from the model's grid in the same way."
            yield Alternative(sample.gradient(moved), description, advice, _FAR_LESS_UNLIKELY)


def _opposite(name: str) -> str:
    return name[1:] if name.startswith("-") else f"-{name}"


def frame_with_motion(
    components: Sequence[Component], layout: GridLayout
) -> tuple[int, list[np.ndarray]]:
    """Return the index and the arrays of a frame in which the fluid moves.

    Many runs start from rest, so the middle and the last frame are tried too.
    """
    count = len(components[0].times)
    for k in dict.fromkeys((0, count // 2, count - 1)):
        arrays = layout.read(components, k)
        is_empty = any(np.isnan(array).all() for array in arrays)
        if not is_empty and any((np.abs(array) > 0).any() for array in arrays):
            break
    return k, arrays


def check_divergence(
    components: Sequence[Component], found: RecognisedGrid, names: Sequence[str]
) -> str:
    """Warn if another reading is far less divergent, and return the finding in words.

    `names` are the components as `velocity` would give them, with any minus sign.
    """
    arrays = frame_with_motion(components, found.layout)[1]
    if not any((np.abs(array) > 0).any() for array in arrays):
        return "not tested, because nothing moves in the first, the middle and the last frame"
    sample = _Sample(found.layout, arrays)
    if sample.count < _FEWEST_POINTS:
        return "not tested, because too few points lie away from land and the edges"
    gradient = sample.gradient(sample.values)
    ratio = _ratio(gradient)
    divergence = _divergence_and_vorticity(gradient)[0]
    if not np.linalg.norm(divergence) > _NEGLIGIBLE * np.linalg.norm(gradient):
        size = f"{ratio:.2f} of the vorticity" if ratio < 0.1 else "negligible"
        return f"{size}, which supports this reading"

    others = [(_ratio(each.gradient), each) for each in _other_readings(sample, found, names)]
    better = [pair for pair in others if pair[0] < min(pair[1].factor * ratio, _PLAUSIBLE)]
    finding = f"{ratio:.2f} of the vorticity" if ratio < 100 else "far larger than the vorticity"
    if not better:
        return (
            f"{finding}; no other reading gives much less (at best {min(r for r, _ in others):.2f})"
        )
    # If several readings do about equally well, we name the first, which an option can select.
    least = min(other for other, _ in better)
    other, reading = next(pair for pair in better if pair[0] <= 1.3 * least + 0.01)
    finding += f", but only {other:.2f} with {reading.description}"
    warn(f"The velocity may be misread. Its divergence is {finding}. {reading.advice}")
    return finding
