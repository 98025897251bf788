"""solver_parameters mean what they mean in Firedrake, and each failure names its true cause."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import rod

import fem_lagrom as fl
from fem_lagrom import forms
from fem_lagrom.equation.equation import discretise
from fem_lagrom.models.stepping.tableaux import ESDIRK_43

pytestmark = pytest.mark.filterwarnings("error:PETSc did not read")

CG = {"ksp_type": "cg", "ksp_rtol": 1e-11}
STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
MATRIX_FREE = ASSEMBLED | {"mat_type": "matfree"}


def plate(cells=2, levels=2):
    def walls(e):
        return fd.DirichletBC(e.space, 1 + fd.sin(e.t), 1)

    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells), levels)[-1]
    return rod(lambda e, u: -u * u, mesh, boundary_conditions=walls)


def last(equation, **options):
    return fl.FullOrderModel(equation, **{"step": 0.05} | options).run([0.1]).states.values[-1]


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("imex", {"ksp_type": "preonly"}),
        ("imex", {"pc_factor_mat_solver_type": "umfpack"}),
        ("implicit", CG | STAR),
        ("implicit", CG | MATRIX_FREE),
        ("imex", CG | {"pc_type": "mg"}),
    ],
    ids=["no preconditioner named", "only a package", "patches", "matrix-free", "multigrid"],
)
def test_options_give_the_default_answer(scheme, options):
    equation = plate()
    direct = last(equation, scheme=scheme)
    assert last(equation, scheme=scheme, solver_parameters=options) == pytest.approx(
        direct, abs=1e-7
    )


@pytest.mark.parametrize("preconditioner", ["mg", "jacobi"])
def test_a_tied_solve_takes_as_many_iterations_as_in_firedrake(preconditioner):
    options = {"ksp_type": "cg", "pc_type": preconditioner}
    equation = forms.QuasiGeostrophic(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 3)[-1], 1)
    omega = fd.Function(equation.space).interpolate(fd.exp(fd.SpatialCoordinate(equation.mesh)[0]))
    fl.FullOrderModel(equation, solver_parameters={"tied": options})
    ours = equation.fields(omega).psi
    psi = fd.Function(equation.space)
    trial, test = fd.TrialFunction(equation.space), fd.TestFunction(equation.space)
    problem = fd.LinearVariationalProblem(
        inner(grad(trial), grad(test)) * dx, omega * test * dx, psi, equation.boundary_conditions()
    )
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()
    count = discretise(equation).ties[0].solver.ksp.getIterationNumber()
    assert count == solver.snes.getKSP().getIterationNumber() > 2
    assert fd.errornorm(psi, ours) < 1e-12


@pytest.mark.parametrize("has_penalty", [True, False])
def test_a_matrix_free_schur_complement_in_a_closed_box(has_penalty):
    class Lid(forms.NavierStokes):
        def rhs(self, fields, tests):
            if has_penalty:
                return super().rhs(fields, tests)
            u, p, v, q = fields.u, fields.p, tests.u, tests.p
            return (p * fd.div(v) + q * fd.div(u) - self.viscosity * inner(grad(u), grad(v))) * dx

        def boundary_conditions(self):
            walls = self.space.sub(0)
            return [fd.DirichletBC(walls, (1, 0), 4), fd.DirichletBC(walls, (0, 0), (1, 2, 3))]

    options = {
        "mat_type": "matfree", "ksp_type": "fgmres", "ksp_rtol": 1e-11, "pc_type": "fieldsplit",
        "ksp_max_it": 20,
        "pc_fieldsplit_type": "schur", "fieldsplit_0": ASSEMBLED | {"ksp_type": "preonly"},
        "fieldsplit_1": {"ksp_type": "gmres", "ksp_rtol": 1e-8, "pc_type": "none"},
    }  # fmt: skip
    equation = Lid(fd.UnitSquareMesh(2, 2), viscosity=0.1)
    assert last(equation, solver_parameters=options) == pytest.approx(last(equation), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (CG | {"pc_type": "jacobi", "ksp_max_it": 2}, "limit of iterations"),
        (CG | STAR | {"ksp_max_it": 1}, "limit of iterations"),
        ({"mat_mumps_icntl_14": -90}, "memory or workspace"),
        ({"ksp_type": "nonsense"}, "PETSc refuses .* nonsense"),
        (STAR | {"ksp_type": "nonsense"}, "PETSc refuses .* nonsense"),
    ],
)
def test_a_failure_names_its_cause(options, message):
    with pytest.raises(fl.InputError, match=message):
        last(plate(4), solver_parameters=options)


def test_options_of_a_nonlinear_solver_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="snes_rtol have no effect"):
        fl.FullOrderModel(plate(), solver_parameters={"snes_rtol": 1e-3})


@pytest.mark.parametrize("preconditioner", [{"pc_type": "jacobi"}, STAR])
def test_a_misspelt_option_is_named(preconditioner):
    with pytest.warns(UserWarning, match="did not read the solver_parameters ksp_rtoll, so"):
        last(plate(), scheme="imex", solver_parameters=CG | preconditioner | {"ksp_rtoll": 1e-3})


def helmholtz():
    def tied_fields(e, fields):
        p, q = fd.TrialFunction(e.space), fd.TestFunction(e.space)
        problem = (inner(grad(p), grad(q)) - 30 * p * q) * dx == fields.u * q * dx
        return {"p": (problem, fd.DirichletBC(e.space, 0, "on_boundary"))}

    return rod(lambda e, u: 1.0, fd.UnitIntervalMesh(200), tied_fields=tied_fields)


def test_an_indefinite_matrix_is_solved_by_default_and_named_under_conjugate_gradients(monkeypatch):
    monkeypatch.setenv("FEM_LAGROM_LARGE", "10")
    equation = helmholtz()
    field = equation.fields(fd.Function(equation.space).assign(1)).p
    assert field.dat.data_ro.min() == pytest.approx((1 / np.cos(30**0.5 / 2) - 1) / 30, rel=1e-3)
    with pytest.raises(fl.InputError, match="positive definite matrix"):
        last(equation, solver_parameters={"tied": CG | {"pc_type": "none"}})


@pytest.mark.parametrize("options", [None, CG | {"pc_type": "jacobi"}, CG | STAR])
def test_nan_is_a_divergence_under_every_solver(options, monkeypatch):
    monkeypatch.setenv("FEM_LAGROM_LARGE", "0.1")
    equation = rod(lambda e, u: -1 - fd.sqrt(u), initial_state=lambda e: {"u": 1.0})
    with pytest.raises(fl.DivergenceError, match=r"t = 0\.6"):
        fl.FullOrderModel(equation, scheme="imex", step=0.05, solver_parameters=options).run([2])


class Failing(fd.PCBase):
    """The identity, until it is told to raise."""

    error = None

    def initialize(self, pc): ...

    def update(self, pc): ...

    def apply(self, pc, x, y):
        if Failing.error:
            raise Failing.error
        x.copy(y)

    applyTranspose = apply


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_passes_through_petsc_and_the_model_runs_again(error, monkeypatch):
    monkeypatch.setattr(fd, "Failing", Failing, raising=False)
    options = CG | {"pc_type": "python", "pc_python_type": "firedrake.Failing"}
    model = fl.FullOrderModel(plate(), step=0.05, solver_parameters=options)
    before = model.run([0.1]).states.values
    with pytest.raises(error):
        model.run([0.1], progress=lambda _: monkeypatch.setattr(Failing, "error", error))
    Failing.error = None
    assert model.run([0.1]).states.values == pytest.approx(before)


def test_the_implicit_method_meets_its_order_conditions():
    a, c = ESDIRK_43.weights, np.array(ESDIRK_43.nodes)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert c == pytest.approx([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1], abs=1e-14)
    assert trees @ a[-1] == pytest.approx(exact, abs=1e-14)
    assert trees[:4] @ ESDIRK_43.error_weights == pytest.approx(0, abs=1e-14)
