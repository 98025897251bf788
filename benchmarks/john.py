"""Schaefer and Turek's case 2D-3 against John's values (Int. J. Numer. Meth. Fluids 44, 2004).

Usage: john.py [DEGREE STEP].
"""

import sys

degree, step = (int(sys.argv[1]), float(sys.argv[2])) if sys.argv[1:] else (3, 0.001)
sys.argv[1:] = []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import PulsatingCylinder  # noqa: E402
from fem_lagrom.meshes import channel  # noqa: E402

mesh = channel()
# The mesh's polygon lies inside the circle. This gives it the circle's area.
rim = fd.DirichletBC(mesh.coordinates.function_space(), 0, mesh.boundary_names["cylinder"]).nodes
angle = 2 * np.pi / len(rim)
mesh.coordinates.dat.data[rim] += (mesh.coordinates.dat.data[rim] - 0.2) * (
    np.sqrt(angle / np.sin(angle)) - 1
)

equation = PulsatingCylinder(mesh, degree)
times = np.concatenate([np.arange(3.8, 4.1, 0.004), np.arange(5.4, 6.0, 0.004), [8.0]])
run = fl.FullOrderModel(equation, step=step).run(times)

middle, rate, along = (fd.Function(equation.space) for _ in range(3))
fields, rates, tests = (
    type(equation.fields(f))(u=f.sub(0), p=f.sub(1)) for f in (middle, rate, along)
)
residual = equation.rhs(fields, tests) - equation.mass(rates, tests)


def coefficient(k: int, direction: tuple[int, int]) -> float:
    """What the momentum equation misses when it is tested with the direction on the cylinder."""
    fd.DirichletBC(equation.space.sub(0), direction, equation.boundary("cylinder")).apply(along)
    middle.assign(run[k])
    rate.assign((run[k + 1] - run[k - 1]) / (times[k + 1] - times[k - 1]))
    return 20 * fd.assemble(residual)


inner = [k for k in range(1, len(times) - 1) if times[k + 1] - times[k - 1] < 0.01]
drag, lift = (max((coefficient(k, way), times[k]) for k in inner) for way in ((1, 0), (0, 1)))
front, back = fd.PointEvaluator(mesh, [(0.15, 0.2), (0.25, 0.2)], tolerance=0.1).evaluate(
    run[-1].sub(1)
)
found = {
    f"Largest drag, at t = {drag[1]:.3f}": (drag[0], 2.950921575),
    f"Largest lift, at t = {lift[1]:.3f}": (lift[0], 0.47795),
    "Pressure difference at t = 8": (front - back, -0.1116),
}
print(equation)
for name, (ours, johns) in found.items():
    print(f"{name}: {ours:.5f}; John has {johns:.5f}, so it is off by {ours / johns - 1:+.2%}")
sys.exit(any(abs(ours / johns - 1) > 0.02 for ours, johns in found.values()))
