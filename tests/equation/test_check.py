"""An error is planted in each tuned path. The run must notice it, and still be right."""

import warnings

import firedrake as fd
import pytest
from firedrake import dx, grad, inner, sin

import fem_lagrom as fl
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation import dirichlet, tied_fields
from fem_lagrom.equation.assembly import batched_quadrature, checked_form, tuned_form
from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.terms import polynomial
from fem_lagrom.fem.solvers import direct


class EveryPath(fl.Equation):
    parameters = {"k": 0.1}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 2)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 1 + self.k * sin(self.t), 1)]

    def initial_state(self):
        return {"u": 1 + fd.SpatialCoordinate(self.mesh)[0]}

    def tied_fields(self, fields):
        p, q = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        poisson = inner(grad(p), grad(q)) * dx == fields.u * q * dx
        return {"psi": (poisson, fd.DirichletBC(self.space, 0.5, 2))}

    def velocity(self, fields):
        return fd.as_vector([0.1 * fields.u * sin(fd.pi * fd.SpatialCoordinate(self.mesh)[0])])

    def rhs(self, fields, tests):
        u, v, (x,) = fields.u, tests.u, fd.SpatialCoordinate(self.mesh)
        quadratic, linear = -u * fields.psi.dx(0) * v, -self.k * (1 + x) * u.dx(0) * v.dx(0)
        return (quadratic + linear + (fd.cos(self.t) * x + fd.exp(-u)) * v) * dx(degree=5)


def solved(**options):
    equation = EveryPath(fd.UnitIntervalMesh(4))
    return equation, fl.FullOrderModel(equation, step=0.01, **options).run([0.1])[0].dat.data_ro


@pytest.fixture(scope="module")
def right():
    with warnings.catch_warnings():
        warnings.simplefilter("error", fl.SlowPathWarning)
        return {scheme: solved(scheme=scheme)[1] for scheme in ("explicit", "imex", "implicit")}


def changed(owner, name, change):
    """Plants `change` on the result of a function."""

    def plant(monkeypatch):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: change(original(*a, **k)))

    return plant


def slightly_larger(function):
    return lambda *arguments: 1.00001 * function(*arguments)


def coarse_quadrature(form):
    return fd.Form(
        [part.reconstruct(metadata={"quadrature_degree": 1}) for part in form.integrals()]
    )


def scaled_matrix(matrix):
    matrix.scale(1.00001)
    return matrix


PLANTS = {
    "splitting": changed(checked_form, "split", lambda pieces: pieces[1:]),
    "quadrature rule": changed(checked_form, "with_fixed_quadrature", coarse_quadrature),
    "spelling": changed(
        polynomial, "pattern_of", lambda text: text and text.replace("cos", "cosh")
    ),
    "batched quadrature": changed(
        batched_quadrature, "cell_quadrature", lambda r: (r[0], 1.00001 * r[1])
    ),
    "cached matrix": changed(tuned_form, "assemble_matrix", scaled_matrix),
    "cached vector": changed(tuned_form, "assemble_vector", lambda vector: 1.00001 * vector),
    "direct kernels": changed(tuned_form, "repeated_assembly", slightly_larger),
    "factor in time": changed(formula, "function_of_time", slightly_larger),
    "Dirichlet terms": changed(dirichlet, "_separated", lambda d: {k: 1.00001 * d[k] for k in d}),
    "a crash": changed(tuned_form, "BatchedTerms", lambda terms: None),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_planted_error_is_caught_and_the_answer_stays_right(name, right, monkeypatch):
    PLANTS[name](monkeypatch)
    with pytest.warns(fl.SlowPathWarning, match="differs from direct assembly"):
        equation, state = solved()
    assert state == pytest.approx(right["explicit"], rel=1e-11)
    with pytest.raises(AssertionError, match="differs from direct assembly"):
        fl.verify_operators(equation)


@pytest.mark.parametrize("scheme", ["imex", "implicit"])
def test_the_plain_path_serves_every_scheme_and_warns_once(scheme, right, monkeypatch):
    PLANTS["direct kernels"](monkeypatch)
    with pytest.warns(fl.SlowPathWarning, match="rhs .* the cell integral of") as caught:
        equation, state = solved(scheme=scheme)
        equation.k = 0.2
        run = fl.FullOrderModel(equation, step=0.01, scheme=scheme).run([0, 0.01])
    assert len(caught) == 1
    assert state == pytest.approx(right[scheme], rel=1e-8)
    with pytest.raises(fl.InputError, match="cannot be reduced"):
        fl.galerkin(equation, fl.POD().fit(run))


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_wrong_factors_are_never_used(scheme, right, monkeypatch):
    for kind in (direct.Panels, direct.NativeLU):

        def solve(self, load, solution, original=kind.solve):
            original(self, load, solution)
            solution.array *= 1.00001

        monkeypatch.setattr(kind, "solve", solve)
    assert solved(scheme=scheme)[1] == pytest.approx(right[scheme], rel=1e-8)


def test_a_wrong_tied_solution_is_caught(right, monkeypatch):
    original = tied_fields.solver_for

    def hasty(matrix, gauges, what, parameters, **options):
        parameters = parameters or {"ksp_type": "preonly", "pc_type": "sor"}
        return original(matrix, gauges, what, parameters, **options)

    monkeypatch.setattr(tied_fields, "solver_for", hasty)
    with pytest.warns(fl.SlowPathWarning, match="the solution for psi"):
        assert solved()[1] == pytest.approx(right["explicit"], rel=1e-11)


def test_a_factor_that_is_right_only_at_the_present_parameters_bars_reduction(monkeypatch):
    spell = polynomial.Expander._as_formula
    monkeypatch.setattr(
        polynomial.Expander,
        "_as_formula",
        lambda *arguments: "(0.1)" if (text := spell(*arguments)) == "k" else text,
    )
    assert "other parameter values" in discretise(EveryPath(fd.UnitIntervalMesh(4))).irreducible
