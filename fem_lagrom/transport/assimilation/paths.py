"""The paths of drifters through one window, and how their ends vary with the model's state.

A path x(t) obeys x' = u(x, t). If the velocity changes by du, its end moves by the integral of
F(t) du(x(t), t), where F(t) is the gradient of the flow map from t to the end. So only the mean
flow needs to advect the drifters, and each member is evaluated at a few points of their paths.

A drifter that reports is known at both ends. We follow it forward from the one and backward from
the other, and take the integral along a blend of the two paths. That lies much nearer to the true
path than any member's own does, so the linear formula holds even while the ensemble is wide.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.models.fields.model_fields import fields_of
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.particles.meshes.cells import CellMesh
from fem_lagrom.transport.assimilation.climate import Climate
from fem_lagrom.transport.assimilation.window import GUESSES, Window

_PROBE = 0.08  # The velocity's gradient is a difference over this share of a cell to each side.
_TURN_OF_A_STEP = 0.8  # A step of the paths times the climate's steep gradient is about this.
_STEPS = 2, 64
_STEPS_PER_FRAME = 4


class Legs(NamedTuple):
    """The parts of n drifters' paths that lie within one window."""

    starts: np.ndarray  # (n,): their first times.
    ends: np.ndarray
    origins: np.ndarray  # (GUESSES, n, axes): where each guess has them at first.
    origin_cells: np.ndarray  # (n,): cells near those points.
    targets: np.ndarray  # (n, axes): the fixes at their ends, or NaN.
    target_cells: np.ndarray


class LegEnds(NamedTuple):
    """The ends of the legs, and their shifts by each variation and each of the patterns."""

    points: np.ndarray  # (GUESSES, n, axes)
    cells: np.ndarray  # (n,): those of our own guess.
    innovations: np.ndarray  # (n, axes): the shift that would lead to each target, or 0.
    gradients: np.ndarray  # (n, axes, axes): the derivative of each end by its origin.
    variations: np.ndarray  # (variations, n, axes)
    patterns: np.ndarray  # (k, n, axes)
    middles: np.ndarray  # (n, axes)


class _Frames(NamedTuple):
    """The velocity of each guess at a window's frames."""

    mesh: CellMesh
    degree: int
    polynomials: np.ndarray  # (GUESSES * frames * cells, monomials, width)

    def at(
        self, points: np.ndarray, cells: np.ndarray, guesses: np.ndarray | int, weights: np.ndarray
    ) -> np.ndarray:
        """Return the velocity (n, axes) of each point's guess, with `weights` (n, frames) in time.

        The `cells` are updated, and points beyond a wall are put onto it.
        """
        refs, _ = self.mesh.locate(points, cells)
        count = weights.shape[1]
        frames = count * guesses + np.arange(count)[:, None]
        numbers = (frames * len(self.mesh.sizes) + cells).astype(np.int32).ravel()
        values = self.mesh.values(self.polynomials, self.degree, numbers, np.tile(refs, (count, 1)))
        return np.einsum("nf,fna->na", weights, values.reshape(count, *points.shape))


def velocity_symbols(model: ReducedModel) -> set[str]:
    """Return the names on which the velocity of given coefficients depends."""
    velocity = fields_of(model).velocity
    return set(velocity.ranges).union(*(formula.symbols(term.formula) for term in velocity.terms))


def steps_for(model: ReducedModel, states: np.ndarray, time: float, interval: float) -> int:
    """Return the even number of RK4 steps that a path needs in an `interval`, in such `states`."""
    fields = fields_of(model)
    frames = fields.velocity.polynomials(states, {**symbol_values(model), formula.TIME: time})
    turn = interval * fields.mesh.cells.steep_gradient(frames, fields.velocity.degree)
    return int(np.clip(2 * np.ceil(turn / _TURN_OF_A_STEP / 2), *_STEPS))


def frames_for(steps: int) -> int:
    """Return the number of times in a window at which such paths need the velocity."""
    return 1 + max(2, steps // _STEPS_PER_FRAME)


class Paths:
    """Follows legs by this many RK4 `steps`, through the velocity of a `model`."""

    def __init__(self, model: ReducedModel, climate: Climate, steps: int) -> None:
        self._mesh = fields_of(model).mesh.cells
        self._velocity = fields_of(model).velocity
        self._symbols = symbol_values(model)
        self._steps = steps
        # For each term of the velocity, its unknowns' derivatives by the coefficients and by the
        # patterns. They only give covariances, for which single precision is ample.
        units = np.eye(1 + model.rank, model.rank, k=-1)
        unknowns = (term.unknowns(units) for term in self._velocity.terms)
        self._modes = [np.ascontiguousarray((z[1:] - z[0]).T, np.float32) for z in unknowns]
        self._patterns = [modes @ climate.patterns.T.astype(np.float32) for modes in self._modes]

    def ends_of(self, legs: Legs, window: Window) -> LegEnds:
        """Return where the legs end, and how that depends on the state."""
        frame_times = window.times[window.frames]
        frames = self._frames(window)
        durations = legs.ends - legs.starts
        times = legs.starts + np.linspace(0, 1, 2 * self._steps + 1)[:, None] * durations
        weights = np.zeros((times.size, len(frame_times)))
        needed, matrix = interpolation_matrix(frame_times, times.ravel())
        weights[:, needed] = matrix
        weights = weights.reshape(*times.shape, -1)

        forward, cells, gaps = self._both_ways(legs, frames, weights)
        blend = forward[:, 0] + np.linspace(0, 1, self._steps + 1)[:, None, None] * gaps
        end_cells = cells[-1].copy()
        refs, _ = self._mesh.locate(blend.reshape(cells.size, -1), cells.reshape(-1))
        slopes = self._velocity_gradients(frames, blend, cells, weights[::2])
        gradients = _flow_gradients(slopes, durations / self._steps)
        averaging = _simpson_weights(self._steps)[:, None, None, None] * gradients
        integrating = averaging * durations[:, None, None]
        variations, patterns = self._shifts(window, cells, refs, integrating, times, weights)
        return LegEnds(
            points=forward[-1],
            cells=end_cells,
            innovations=np.einsum("snab,snb->na", averaging, gaps),
            gradients=gradients[0],
            variations=variations,
            patterns=patterns,
            middles=blend[self._steps // 2],
        )

    def _frames(self, window: Window) -> _Frames:
        states = window.guesses[:, window.frames]
        values = {**self._symbols, formula.TIME: np.tile(window.times[window.frames], GUESSES)}
        polynomials = self._velocity.polynomials(np.concatenate(states), values)
        stacked = polynomials.reshape(-1, *polynomials.shape[2:])
        return _Frames(self._mesh, self._velocity.degree, stacked)

    def _both_ways(
        self, legs: Legs, frames: _Frames, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Follow every guess forward, and our own backward from the targets, all in one batch.

        Return the forward paths (steps + 1, GUESSES, n, axes), the cells of our own, and the gaps
        (steps + 1, n, axes) from that to the backward path, which are 0 without a target.
        """
        count = len(legs.starts)
        has_target = np.isfinite(legs.targets).all(axis=1, keepdims=True)
        points = np.vstack([*legs.origins, np.where(has_target, legs.targets, legs.origins[0])])
        cells = np.append(np.tile(legs.origin_cells, GUESSES), legs.target_cells).astype(np.int32)
        guesses = np.repeat([*range(GUESSES), 0], count)
        step = np.outer([*[1] * GUESSES, -1], legs.ends - legs.starts).reshape(-1, 1) / self._steps
        weights = np.concatenate([*[weights] * GUESSES, weights[::-1]], axis=1)
        self._mesh.locate(points, cells)
        paths = [points]
        visited = [cells[:count].copy()]
        for start, middle, end in zip(weights[:-1:2], weights[1::2], weights[2::2], strict=True):
            first = frames.at(points, cells, guesses, start)
            second = frames.at(points + step / 2 * first, cells, guesses, middle)
            third = frames.at(points + step / 2 * second, cells, guesses, middle)
            fourth = frames.at(points + step * third, cells, guesses, end)
            points = points + step / 6 * (first + 2 * (second + third) + fourth)
            self._mesh.locate(points, cells)
            paths.append(points)
            visited.append(cells[:count].copy())
        both = np.reshape(paths, (len(paths), GUESSES + 1, count, -1))
        gaps = self._mesh.domain.shortest(both[::-1, -1] - both[:, 0])
        return both[:, :-1], np.array(visited), gaps * has_target

    def _velocity_gradients(
        self, frames: _Frames, points: np.ndarray, cells: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return our guess's gradient (..., axes, axes) at `points` (..., axes) in their `cells`.

        A difference, unlike a derivative, also sees where the velocity jumps between cells.
        """
        axes = points.shape[-1]
        reach = _PROBE * self._mesh.sizes[cells].reshape(-1, 1)
        directions = np.vstack([np.eye(axes), -np.eye(axes)])[:, None]
        probes = (points.reshape(-1, axes) + reach * directions).reshape(-1, axes)
        weights = np.tile(weights.reshape(cells.size, -1), (2 * axes, 1))
        values = frames.at(probes, np.tile(cells.ravel(), 2 * axes), 0, weights)
        ahead, behind = values.reshape(2, axes, -1, axes)
        return np.moveaxis((ahead - behind) / (2 * reach), 0, -1).reshape(*points.shape, axes)

    def _shifts(
        self,
        window: Window,
        cells: np.ndarray,
        refs: np.ndarray,
        integrating: np.ndarray,
        times: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shift of the ends by each variation, and by each pattern if that persists.

        A shift is the sum of `integrating` (nodes, n, axes, axes) times the change of the velocity
        at the nodes, which have these `cells` and `refs`. Every second one of the `times` and their
        `weights` is a node's.
        """
        nodes, count, axes, _ = integrating.shape
        monomials = self._mesh.shape.monomials(self._velocity.degree, refs)
        changes = np.concatenate(
            window.variations[:, window.frames].swapaxes(0, 1), dtype=np.float32
        )
        shares = weights[::2].swapaxes(0, 1).astype(np.float32)  # (n, nodes, frames)
        values = {**self._symbols, formula.TIME: times[::2]}
        of_variations = np.zeros((count, axes, len(window.variations)))
        of_patterns = np.zeros((count * axes, self._patterns[0].shape[1]))
        terms = zip(self._velocity.terms, self._modes, self._patterns, strict=True)
        for term, modes, patterns in terms:
            tables = term.tables if len(term.tables) == 1 else term.tables[cells.ravel()]
            local = (monomials[:, None, None] @ tables).reshape(nodes, count, -1, axes)
            factors = np.asarray(formula.evaluate(term.formula, values))[..., None, None]
            effects = (factors * integrating @ local.swapaxes(2, 3)).astype(np.float32)
            effects = effects.transpose(1, 2, 0, 3)  # (n, axes, nodes, the unknowns of a cell)
            entries = term.entries[cells.T]
            of_patterns += _rows(effects, entries, len(patterns)) @ patterns

            used, columns = np.unique(entries, return_inverse=True)
            unknowns = (modes[used] @ changes.T)[columns.reshape(entries.shape)]
            at_frames = (effects.swapaxes(1, 2) @ unknowns).reshape(
                count, nodes, axes, shares.shape[2], -1
            )
            of_variations += np.einsum("nsf,nsafv->nav", shares, at_frames)
        return of_variations.transpose(2, 0, 1), of_patterns.T.reshape(-1, count, axes)


def _rows(effects: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    """Return the matrix (n * axes, width) with `effects` (n, axes, ...) in `columns` (n, ...)."""
    count, axes = effects.shape[:2]
    indices = np.repeat(columns.reshape(count, -1), axes, axis=0)
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    matrix = csr_array((effects.ravel(), indices.ravel(), starts), (count * axes, width))
    matrix.sum_duplicates()
    return matrix


def _flow_gradients(slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return F (nodes, n, axes, axes) from the velocity's gradient at nodes `steps` (n,) apart."""
    identity = np.eye(slopes.shape[-1])
    exponents = (slopes[1:] + slopes[:-1]) * steps[:, None, None] / 2
    factors = identity + exponents / 4
    for order in (3, 2, 1):  # This is the exponential's series, to the order of RK4.
        factors = identity + exponents @ factors / order
    gradients = np.empty_like(slopes)
    gradients[-1] = identity
    for k in reversed(range(len(factors))):
        gradients[k] = gradients[k + 1] @ factors[k]
    return gradients


def _simpson_weights(steps: int) -> np.ndarray:
    """Return the weights (steps + 1,) of a mean by Simpson's rule."""
    weights = np.where(np.arange(steps + 1) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return weights / weights.sum()
