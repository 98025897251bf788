"""Runs of linear diffusion problems, which take no time steps."""

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import expm

import fem_lagrom as fl


class Rod(fl.Equation):
    """u_t + speed u_x = u_xx + rate u + 1, from a jump, with u = level at the left end."""

    parameters = {"speed": 0.0, "rate": 0.0, "level": 0.0}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1)

    def boundary_conditions(self):
        return fd.DirichletBC(self.space, self.level, 1)

    def initial_state(self):
        return {"u": self.level + fd.conditional(fd.SpatialCoordinate(self.mesh)[0] > 0.5, 1, 0)}

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        return ((1 + self.rate * u - self.speed * u.dx(0)) * v - u.dx(0) * v.dx(0)) * fd.dx


def exact_states(equation, first, times):
    """The matrix exponential of the same equations in space, with the source as one more row."""
    u, v = fd.TrialFunction(equation.space), fd.TestFunction(equation.space)
    terms = (equation.rate * u - equation.speed * u.dx(0)) * v - u.dx(0) * v.dx(0)
    mass, operator = (fd.assemble(form * fd.dx).M.values for form in (u * v, terms))
    loads = np.column_stack([operator, fd.assemble(v * fd.dx).dat.data_ro])
    free = np.setdiff1d(np.arange(len(first)), equation.boundary_conditions().nodes)
    slopes = np.zeros((len(first) + 1,) * 2)
    slopes[free] = np.linalg.solve(mass[np.ix_(free, free)], loads[free])
    return np.array([(expm(time * slopes) @ np.append(first, 1))[:-1] for time in times])


@pytest.mark.parametrize(
    ("cells", "values", "takes_steps"),
    [
        (100, {}, False),
        (100, {"level": 293.0}, False),
        (100, {"rate": 6.0}, False),
        (3, {}, False),
        (100, {"speed": 3.0}, True),
    ],
)
def test_a_symmetric_problem_meets_the_tolerance_without_steps(cells, values, takes_steps):
    equation = Rod(fd.UnitIntervalMesh(cells))
    for name, value in values.items():
        setattr(equation, name, value)
    times = np.array([0, 0.001, 0.004, 0.03, 0.2, 0.5, 1.0])
    reports = []
    states = fl.FullOrderModel(equation).run(times, progress=reports.append).states.values
    exact = exact_states(equation, states[0], times)
    sizes = np.linalg.norm(exact - float(equation.level), axis=1)
    assert (np.linalg.norm(states - exact, axis=1) / sizes).max() < (1e-4 if takes_steps else 1e-5)
    assert (len(reports) > 1) == takes_steps
