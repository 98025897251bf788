"""The drag, lift and pressure difference of a cylinder up to Re 40, under inflows that are new.

Usage: drag.py [fine]. The coarse channel is the default.
"""

import sys

is_coarse = sys.argv[1:] != ["fine"]
sys.argv[1:] = []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import report  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import CylinderFlow  # noqa: E402
from fem_lagrom.meshes import channel  # noqa: E402

ALLOWED = {"drag": 0.01, "lift": 0.05, "pressure_difference": 0.01}
PUBLISHED = {"drag": 5.5795, "lift": 0.010619, "pressure_difference": 0.11752}  # Case 2D-1, Re 20.


class Cylinder(CylinderFlow):
    """The mean inflow is `speed`, so Re = 100 speed. The forces are scaled as in case 2D-1."""

    inputs = {"speed": 0.2}

    def _inflow(self):
        return self.speed * super()._inflow()

    def outputs(self, fields):
        normal = fd.FacetNormal(self.mesh)
        traction = fields.p * normal - self.viscosity * fd.grad(fields.u) * normal
        force = 2 / (0.2**2 * 0.1) * traction
        rim = fd.ds(self.boundary("cylinder"))
        front = fl.probe(fields.p, [0.15, 0.2])
        back = fl.probe(fields.p, [0.25, 0.2])
        return {"drag": force[0] * rim, "lift": force[1] * rim, "pressure_difference": front - back}


mesh = channel(coarse=is_coarse)
settled = fl.FullOrderModel(Cylinder(mesh)).run([20.0]).outputs
for name, value in PUBLISHED.items():
    gap = settled[name][0] / value - 1
    report(f"The mesh's {name} at Re 20, against the published value", f"{gap:+.1%}")

times = np.linspace(0, 4, 41)
result = fl.reduce(Cylinder(mesh), times, inputs={"speed": (0, 0.4)})
print(result)

# Training sees only steps and ramps, so a wave is of another kind than any of its signals.
# Both begin at rest, because the forces of an impulsive start are singular.
fine = np.linspace(0, 4, 401)
signals = {
    "a wave": fl.Table(fine, 0.2 - 0.2 * np.cos(2.5 * fine)),
    "a start and a gust": fl.Table([0, 0.7, 2.0, 2.4, 3.1], [0, 0.3, 0.3, 0.4, 0.15]),
}
is_met = True
for title, signal in signals.items():
    truth = fl.FullOrderModel(Cylinder(mesh, speed=signal), tolerance=1e-6).run(times).outputs
    run = result.model.with_inputs(speed=signal).run(times)
    for name, allowed in ALLOWED.items():
        error = np.sqrt(np.mean((run.outputs[name] - truth[name]) ** 2)) / truth[name].std()
        report(f"The {name} under {title}, relative to its variation", f"{error:.2%}")
        is_met &= error <= allowed and not run.doubts
sys.exit(0 if is_met else "An output missed its bound.")
