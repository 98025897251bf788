"""The flow of another solver's VTK, XDMF, OpenFOAM or NumPy files. It needs no Firedrake."""

from typing import Any

import numpy as np

from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.solvers.velocity import VelocitySeries
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.flows.file_flow import FileFlow, enough_steps
from fem_lagrom.transport.flows.frames import FileFrames
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.tracker import Tracker


class SolverFlow(FileFlow, MeshFlow):
    """The flow of solver files. Lengths and times are the plain numbers of the files."""

    frames: FileFrames

    def __init__(self, series: VelocitySeries) -> None:
        names = series.axis_names
        coordinates = Coordinates(names, [{"axis": name.upper()} for name in names])
        cells = Tracker(series.mesh.cells, series.degree, series.mesh.is_closed, coordinates)
        super().__init__(cells, FileFrames(series.frame, series.times))
        self._series = series
        self.times = series.times
        self.clock = Clock(series.time_unit)

    def attributes(self) -> dict[str, Any]:
        return {f"input_{key}": text for key, text in self._series.attributes.items()}

    def missing_spans(self) -> np.ndarray:
        return self._series.missing_spans

    def default_steps(self, duration: float) -> int:
        def crossing_rate(k: int) -> float:
            # These are the speeds at the cells' centres.
            speeds = np.linalg.norm(self.frames.read(k)[:, 0], axis=1)
            return float(np.quantile(speeds / self.tracker.cells.sizes, 0.999, method="higher"))

        fastest = max(map(crossing_rate, self.frames.numbers))
        return enough_steps(duration, fastest, self.frame_times)
