"""Particles that travel between ranks, so that each rank holds only its own cells and frames.

`flows.py` uses this in place of the `SpaceTracker` if the mesh is too large for one rank.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.shapes import SIDES
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of
from fem_lagrom.particles.meshes.cells import MOST_BOUNCES, CellMesh, equal_pairs
from fem_lagrom.particles.meshes.locating import NO_WALL, sliver
from fem_lagrom.particles.swarm import LEFT, RK4_ADVANCES, RK4_WEIGHTS, Particles
from fem_lagrom.transport.finite_element.tracker import SpaceTracker

_MOST_CROSSINGS = 1000


class _Travellers:
    """The particles that are in this rank's cells. They all have the same named columns."""

    def __init__(self, comm: object, **columns: np.ndarray) -> None:
        self.columns = {name: np.array(values, order="C") for name, values in columns.items()}
        self._widths = [int(np.prod(values.shape[1:])) for values in columns.values()]
        self._swarm = PETSc.DMSwarm().create(comm)
        self._swarm.setType(PETSc.DMSwarm.Type.BASIC)
        self._swarm.registerField("row", sum(self._widths), dtype=PETSc.RealType)
        self._swarm.finalizeFieldRegister()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def _exchanged(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        swarm = self._swarm
        swarm.setLocalSizes(len(rows), 4)
        for name, values in (("row", rows), ("DMSwarm_rank", ranks)):
            swarm.getField(name).reshape(-1)[:] = values.ravel()
            swarm.restoreField(name)
        swarm.migrate(remove_sent_points=True)
        arrived = swarm.getField("row").reshape(-1, rows.shape[1]).copy()
        swarm.restoreField("row")
        return arrived

    def send(self, leaving: np.ndarray, ranks: np.ndarray) -> int:
        """Send particles to other ranks. Return the number that arrive here, which are put last."""
        pairs = list(zip(self.columns.items(), self._widths, strict=True))
        rows = np.hstack([values[leaving].reshape(-1, width) for (_, values), width in pairs])
        arrived = self._exchanged(rows, ranks)
        parts = np.split(arrived, np.cumsum(self._widths)[:-1], axis=1)
        stays = np.ones(len(self["cell"]), bool)
        stays[leaving] = False
        for ((name, values), _), part in zip(pairs, parts, strict=True):
            new = part.reshape(-1, *values.shape[1:]).astype(values.dtype)
            self.columns[name] = np.concatenate([values.compress(stays, axis=0), new])
        return len(arrived)

    def close(self) -> None:
        self._swarm.destroy()


class DistributedTracker(SpaceTracker):
    """Frames hold the owned cells alone, and particles' cells are global numbers.

    A walk that meets another rank's cell goes on there, by PETSc's DMSwarm. At the end of each call
    the particles return to the ranks that own their seeds.
    """

    is_threadsafe = False

    def gathered(self, value: Any) -> list[Any]:
        return self._comm.allgather(value)

    def _cell_mesh(self) -> CellMesh:
        geometry, points, keys = cell_geometry(self.mesh)
        self._comm = self.mesh.comm
        self._starts = np.cumsum([0, *self._comm.allgather(len(points))])
        self._offset = self._starts[self._comm.rank]
        beyond = self._cells_beyond(keys)
        cells = CellMesh(geometry, points, keys, domain_of(self.mesh), beyond >= 0)
        self._beyond_wall = np.append(beyond[cells.wall_cells, cells.wall_sides], -1)
        return cells

    def _cells_beyond(self, keys: np.ndarray) -> np.ndarray:
        """Return another rank's cell across each side (cells, SIDES), or -1.

        Only the cells on the partition's boundary are exchanged.
        """
        flat = keys.reshape(-1, keys.shape[-1])
        is_alone = flat[:, 0] >= 0
        is_alone[np.concatenate(equal_pairs(flat))] = False
        rim = np.flatnonzero(is_alone)
        sides = np.concatenate(self._comm.allgather(rim + SIDES * self._offset))
        left, right = equal_pairs(np.concatenate(self._comm.allgather(flat[rim])))
        beyond = np.full(len(flat), -1)
        for here, there in ((sides[left], sides[right]), (sides[right], sides[left])):
            own = here - SIDES * self._offset
            is_own = (own >= 0) & (own < len(flat))
            beyond[own[is_own]] = there[is_own] // SIDES
        return beyond.reshape(-1, SIDES)

    def pack(self, values: np.ndarray) -> np.ndarray:
        return self._own_frames(values)

    def _find(self, points: np.ndarray) -> np.ndarray:
        """Return each point's global cell, or -1. Only points that this rank lacks are sent on."""

        def own(wanted: np.ndarray) -> np.ndarray:
            cells = self.cells.find(wanted)
            return np.where(cells < 0, -1, cells + self._offset)

        cells = own(points)
        lost = self._comm.allgather(points[cells < 0])
        cells[cells < 0] = np.max(self._comm.alltoall(list(map(own, lost))), axis=0)
        return cells

    def _hand_over(self, crowd: _Travellers, leaving: np.ndarray, cells: np.ndarray) -> int:
        """Send particles to the ranks that own these global cells."""
        ranks = np.searchsorted(self._starts, cells, "right") - 1
        crowd["cell"][leaving] = cells - self._starts[ranks]
        return crowd.send(leaving, ranks)

    def _settle(self, crowd: _Travellers) -> None:
        """Find each `point`'s cell on whichever rank it is, with its `ref` and any `wall`."""
        fresh = len(crowd["cell"])
        for crossings in range(_MOST_CROSSINGS):
            new = slice(len(crowd["cell"]) - fresh, None)
            crowd["ref"][new], crowd["wall"][new] = self.cells.locate(
                crowd["point"][new], crowd["cell"][new]
            )
            beyond = self._beyond_wall[crowd["wall"][new]]
            leaving = np.flatnonzero(beyond >= 0)
            if self.axes > self.cells.shape.dimension:
                slacks = self.cells.shape.slacks(crowd["ref"][new][leaving])
                leaving = leaving[slacks.min(axis=1) < -sliver(crossings)]
            if not summed(self._comm, len(leaving)):
                break
            fresh = self._hand_over(crowd, new.start + leaving, beyond[leaving])
        crowd["wall"][self._beyond_wall[crowd["wall"]] >= 0] = NO_WALL

    def _journey(
        self, particles: Particles, work: Callable[[_Travellers], None], **luggage: np.ndarray
    ) -> np.ndarray:
        """Take the particles to their cells, work there, and bring back their `total`.

        The `luggage` holds any further columns that the work needs.
        """
        n = len(particles)
        positions = particles.positions
        crowd = _Travellers(
            self._comm, cell=particles.cells - np.int32(self._offset), status=particles.statuses,
            point=positions, start=positions, total=positions, wall=np.zeros(n, np.int32),
            ref=np.zeros((n, self.cells.shape.dimension)),
            home=np.full(n, self._comm.rank, np.int32), number=np.arange(n), **luggage,
        )  # fmt: skip
        away = np.flatnonzero((crowd["cell"] < 0) | (crowd["cell"] >= len(self.cells.centres)))
        self._hand_over(crowd, away, particles.cells[away])
        self._settle(crowd)
        work(crowd)
        crowd["cell"][:] += np.int32(self._offset)
        away = np.flatnonzero(crowd["home"] != self._comm.rank)
        crowd.send(away, crowd["home"][away])
        crowd.close()
        order = np.argsort(crowd["number"])
        particles.positions[:], particles.cells[:] = crowd["point"][order], crowd["cell"][order]
        particles.statuses[:] = crowd["status"][order]
        return crowd["total"][order]

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        def work(crowd: _Travellers) -> None:
            crowd["total"][:] = self.cells.values(frame, self.degree, crowd["cell"], crowd["ref"])

        return self._journey(particles, work)

    def _open_walls(self, test: Callable[..., np.ndarray], frames: np.ndarray) -> np.ndarray:
        """Mark the true walls that pass the test. Those that border on other ranks never do."""
        own = test(frames, self.degree, lambda x: max(self._comm.allgather(x)))
        return np.pad(own, (0, len(self._beyond_wall) - len(own)))

    def displace(self, frames: np.ndarray, particles: Particles, offsets: np.ndarray) -> None:
        is_open = self._open_walls(self.cells.clearly_open_walls, frames)

        def work(crowd: _Travellers) -> None:
            here = Particles(crowd["point"], crowd["cell"], crowd["status"])
            crowd["point"][:] += self.cells.along_surface(crowd["offset"], here)
            for bounce in range(1, MOST_BOUNCES + 1):
                crowd["start"][:] = crowd["point"]
                self._settle(crowd)
                crowd["status"][is_open[crowd["wall"]]] |= LEFT
                bounces = (crowd["wall"] != NO_WALL) & (crowd["status"] & LEFT == 0)
                if bounce == MOST_BOUNCES or not summed(self._comm, np.count_nonzero(bounces)):
                    break
                places = (crowd[name][bounces] for name in ("start", "point", "wall"))
                crowd["point"][bounces] = self.cells.mirror_images(*places)
            self.cells.return_to_surface(crowd["point"], crowd["cell"], crowd["ref"])

        self._journey(particles, work, offset=offsets)

    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        """Move the particles by RK4, and hand them to their new ranks after every stage."""
        is_open = self._open_walls(self.cells.open_walls, frames)

        def work(crowd: _Travellers) -> None:
            for first in range(0, len(frames) - 1, 2):
                crowd["start"][:] = crowd["total"][:] = crowd["point"]
                for stage in range(4):
                    frame = frames[first + (stage + 1) // 2]
                    places = crowd["cell"], crowd["ref"], crowd["point"]
                    moves = self.cells.motions(frame, self.degree, *places)
                    moves *= np.where(crowd["status"] & LEFT, 0.0, step)[:, None]
                    origin = crowd["total" if stage == 3 else "start"]
                    crowd["point"][:] = origin + RK4_ADVANCES[stage] * moves
                    crowd["total"][:] += RK4_WEIGHTS[stage] * moves
                    self._settle(crowd)
                crowd["status"][is_open[crowd["wall"]]] |= LEFT
                self.cells.return_to_surface(crowd["point"], crowd["cell"], crowd["ref"])

        self._journey(particles, work)
