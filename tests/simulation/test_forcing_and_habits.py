"""Equations unlike ours: sudden forcing, multipliers, odd elements, and Firedrake's habits."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, grad, inner, pi, sin
from helpers import field, rod

import fem_lagrom as fl
from fem_lagrom import forms, meshes

SCHEMES = ["explicit", "imex", "implicit"]


def final(equation, end=1.0, **options):
    return fl.FullOrderModel(equation, **options).run([end])[0].dat.data_ro


def pulse(t, centre):
    return fd.conditional(abs(t - centre) < 1e-4, 1e3, 0.0)


SOURCES = {
    "late": (lambda e, u: fd.conditional(e.t > 0.9, 1.0, 0.0), 0.1),
    "brief": (lambda e, u: fd.conditional(abs(e.t - 0.6123) < 1e-4, 1e3, 0.0), 0.2),
    "narrow peak": (lambda e, u: 1e3 * fd.exp(-(((e.t - 0.777) / 1e-3) ** 2)), np.sqrt(np.pi)),
    "in a Function": (lambda e, u: pulse(e.t, fd.Function(e.space).assign(0.6873)), 0.2),
    "in a vector": (lambda e, u: pulse(e.t, fd.Constant([0.1, 0.6873])[1]), 0.2),
    "from rest": (lambda e, u: e.t**2, 1 / 3),
    "exponential": (lambda e, u: fd.exp(-u), np.log(2)),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", SOURCES)
def test_the_error_control_sees_the_source(name, scheme):
    source, exact = SOURCES[name]
    assert final(rod(source), scheme=scheme) == pytest.approx(exact, rel=2e-4)


def test_a_state_at_rest_and_the_absolute_tolerance():
    assert not final(rod(lambda e, u: 0 * u), tolerance=1e-9).any()
    equation, steps = rod(lambda e, u: 1e-6 * cos(1e6 * u) + 1e-6), []
    for absolute in (0, 1e-3):
        shares = []
        fl.FullOrderModel(equation, absolute_tolerance=absolute).run([9], progress=shares.append)
        steps.append(len(shares))
    assert steps[1] < steps[0]


def test_an_assigned_parameter_takes_effect_in_a_model_that_exists():
    equation = rod(lambda e, u: e.rate)
    model = fl.FullOrderModel(equation)
    equation.rate.assign(3.0)
    assert model.run([1])[0].dat.data_ro == pytest.approx(3)
    assert equation.parameters["rate"] == 3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_dirichlet_data_that_travel(scheme):
    """u = exp(x + t) solves the heat equation."""

    def exact(e):
        return fd.exp(fd.SpatialCoordinate(e.mesh)[0] + e.t)

    equation = rod(
        lambda e, u: 0 * u,
        degree=3,
        boundary_conditions=lambda e: fd.DirichletBC(e.space, exact(e), "on_boundary"),
        initial_state=lambda e: {"u": exact(e)},
    )
    state = fl.FullOrderModel(equation, scheme=scheme).run([0.2])[0]
    assert fd.assemble(state * dx) == pytest.approx(np.exp(0.2) * (np.e - 1), rel=1e-4)


class MixedHeat(fl.Equation):
    state, multipliers = ("u", "curvature"), ("curvature",)

    def function_space(self):
        space = fd.FunctionSpace(self.mesh, "CG", 3)
        return space * space

    def initial_state(self):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {"u": cos(x) + cos(3 * x)}

    def rhs(self, fields, tests):
        w, q = fields.curvature, tests.curvature
        return (w * (tests.u + q) + inner(grad(fields.u), grad(q))) * dx


def test_multipliers_are_consistent_in_the_first_snapshot():
    equation = MixedHeat(fd.PeriodicIntervalMesh(24, 2 * pi))
    run = fl.FullOrderModel(equation).run(np.linspace(0, 0.5, 11))
    assert fd.assemble(run[0].sub(1) ** 2 * dx) == pytest.approx(82 * pi, rel=1e-4)
    linear = fl.galerkin(equation, fl.POD().fit(run, 2)).operators()[1]
    assert np.sort(np.linalg.eigvals(linear).real) == pytest.approx([-9, -1], rel=1e-3)


def tied(lhs, mesh, **members):
    def tied_fields(e, fields):
        p, q = fd.TrialFunction(e.space), fd.TestFunction(e.space)
        return {"psi": (lhs(p, q) * dx == fields.u * q * dx, [])}

    return rod(lambda e, u: 0 * u, mesh=mesh, degree=2, tied_fields=tied_fields, **members)


def test_a_free_constant_gets_zero_mean_and_other_singular_problems_are_refused():
    equation = tied(lambda p, q: inner(grad(p), grad(q)), meshes.torus(8))
    _, y = fd.SpatialCoordinate(equation.mesh)
    psi = equation.fields(field(equation.space, 5 + cos(y))).psi
    assert fd.errornorm(cos(y), psi) < 0.02
    with pytest.raises(fl.InputError, match="singular"):
        fl.FullOrderModel(tied(lambda p, q: p.dx(0) * q.dx(0), meshes.torus(4)))


def test_a_stiff_term_that_acts_through_a_tied_field_is_implicit():
    """u_t = -u_xxxx. Explicit steps would grow sixteenfold in number as the cells halve."""

    def tied_fields(e, fields):
        w, q = fd.TrialFunction(e.space), fd.TestFunction(e.space)
        return {"w": (w * q * dx == -fields.u.dx(0) * q.dx(0) * dx, [])}

    steps = []
    for cells in (12, 48):
        equation = rod(
            None,
            mesh=fd.PeriodicIntervalMesh(cells, 2 * pi),
            degree=2,
            tied_fields=tied_fields,
            rhs=lambda e, fields, tests: fields.w.dx(0) * tests.u.dx(0) * dx,
            initial_state=lambda e: {"u": cos(fd.SpatialCoordinate(e.mesh)[0])},
        )
        shares = []
        end = fl.FullOrderModel(equation).run([1], progress=shares.append)[0]
        assert end.dat.data_ro.max() == pytest.approx(np.exp(-1), rel=2e-3)
        steps.append(len(shares))
    assert steps[1] < 2 * steps[0] < 200


SPACES = {
    "Hermite": lambda: fd.FunctionSpace(fd.UnitIntervalMesh(3), "Hermite", 3),
    "symmetric": lambda: fd.TensorFunctionSpace(fd.UnitSquareMesh(2, 2), "DG", 1, symmetry=True),
    "Raviart-Thomas": lambda: fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "RT", 1),
}


@pytest.mark.parametrize("name", SPACES)
def test_other_elements_start_run_and_are_stored(name, tmp_path):
    space = SPACES[name]()
    x = fd.SpatialCoordinate(space.mesh())
    start = {"Hermite": x[0] ** 3, "symmetric": fd.Identity(len(x)) * x[0]}.get(name, x)
    equation = rod(
        None,
        mesh=space.mesh(),
        function_space=lambda e: space,
        rhs=lambda e, fields, tests: -inner(fields.u, tests.u) * dx,
        initial_state=lambda e: {"u": start},
    )
    run = fl.FullOrderModel(equation).run([1])
    run.save(tmp_path / "run.h5")
    end = fl.Snapshots.load(tmp_path / "run.h5", equation)[0]
    assert fd.norm(end - start / np.e) < 1e-4 * fd.norm(start)


class Lid(forms.NavierStokes):
    def boundary_conditions(self):
        walls = self.space.sub(0)
        return [fd.DirichletBC(walls, (1, 0), 4), fd.DirichletBC(walls, (0, 0), (1, 2, 3))]


def test_tuples_as_dirichlet_data_and_fieldsplit():
    equation = Lid(fd.UnitSquareMesh(3, 3), viscosity=0.1)
    schur = {
        "ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "full",
        "fieldsplit_0": {"pc_type": "lu"}, "fieldsplit_1": {"pc_type": "lu"},
    }  # fmt: skip
    direct, split = (
        fl.FullOrderModel(equation, step=0.01, solver_parameters=options).run([0.05])[0].sub(0)
        for options in (None, schur)
    )
    assert direct.dat.data_ro[:, 0].max() == pytest.approx(1)
    assert fd.errornorm(direct, split) < 1e-7


def test_a_changed_parameter_gets_a_stable_step_but_a_given_step_is_kept():
    equation = forms.Burgers(meshes.interval(16))
    run = fl.FullOrderModel(equation).run(np.linspace(0, 1, 21))
    basis = fl.POD().fit(run, 8)
    thick = fl.galerkin(equation, basis).with_parameters(viscosity=0.6)
    assert (np.diff(thick.solve(thick.initial, run.times).energy) < 0).all()
    assert fl.galerkin(equation, basis, step=0.01).with_parameters(viscosity=0.6).step == 0.01


def test_boundary_inputs_are_met_exactly_at_unseen_values():
    def ends(e):
        return [fd.DirichletBC(e.space, e.rate * sin(3 * e.t), 1), fd.DirichletBC(e.space, 1, 2)]

    equation, times = (
        rod(lambda e, u: -(u**3), degree=2, boundary_conditions=ends),
        np.linspace(0, 1, 21),
    )
    runs = {}
    for equation.rate in (1.0, 2.0, 1.4):
        runs[float(equation.rate)] = fl.FullOrderModel(equation, scheme="imex").run(times)
    basis = fl.POD().fit([runs[1], runs[2]], 7)
    equation.rate = 1.0
    model = fl.galerkin(equation, basis).with_parameters(rate=1.4)
    end = basis.reconstruct(model.solve(model.initial, times).coefficients[-1])
    assert fd.assemble(end * fd.ds(1)) == pytest.approx(1.4 * np.sin(3), abs=1e-12)
    assert fd.errornorm(runs[1.4][-1], end) < 1e-3
