import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import Heated, shared_mesh

import fem_lagrom as fl
from fem_lagrom import forms, meshes
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.batched_quadrature import BatchedTerms
from fem_lagrom.equation.assembly.tuned_form import TunedForm
from fem_lagrom.equation.equation import discretise
from fem_lagrom.reduction.galerkin import tensors
from fem_lagrom.reduction.galerkin.verify import plain_rhs


def rough_state(equation):
    state = np.random.default_rng(1).normal(size=equation.space.dim())
    state[discretise(equation).boundary.rows] = 0
    return state


def parallelograms(twist=0.0):
    """A sheared grid with uneven columns. With a `twist`, its cells are no parallelograms."""
    mesh = fd.RectangleMesh(3, 4, 1, 2, quadrilateral=True)
    x, y = mesh.coordinates.dat.data.T
    x[:] = x + x**2 + 0.3 * y + twist * x * y
    return mesh


def test_other_quadrilaterals_are_left_to_firedrakes_kernels():
    discrete = discretise(forms.QuasiGeostrophic(parallelograms(twist=1e-9), 3))
    assert not discrete.slow_reasons
    assert not any(isinstance(adder, BatchedTerms) for adder in discrete.rhs.tuned.steady)


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (meshes.bay, 1),
        (meshes.bay, 4),
        (parallelograms, 3),
        (lambda: fl.read_mesh(shared_mesh("north_sea.msh")), 2),
        (lambda: fl.read_mesh(shared_mesh("mesh_cylinder_coarse.msh"), width=1), 2),
    ],
    ids=["bay-1", "bay-4", "parallelograms", "north-sea", "cylinder"],
)
def test_tuned_terms_agree_with_plain_firedrake(mesh, degree):
    equation = forms.QuasiGeostrophic(mesh(), degree)
    discrete, state = discretise(equation), rough_state(equation)
    expected = plain_rhs(discrete, state, 0.0)
    tuned = discrete.load(state, 0.0).array
    assert np.abs(tuned - expected).max() < 1e-10 * np.abs(expected).max()
    assert any(isinstance(adder, BatchedTerms) for adder in discrete.rhs.tuned.steady)
    for piece in discrete.pieces:  # One by one too, so that a large term hides no small one.
        scale = formula.evaluate(piece.formula, equation.parameters)
        expected = scale * piece.vector()
        tuned = TunedForm([piece], equation.space, discrete.form_inputs)(
            discrete.complete(state, 0.0), 0.0
        ).array
        assert np.abs(tuned - expected).max() < 1e-10 * np.abs(expected).max()


def test_advection_conserves_energy_and_enstrophy():
    equation = forms.QuasiGeostrophic(meshes.bay(), 4)
    discrete = discretise(equation)
    advection = TunedForm(
        [p for p in discrete.pieces if p.degree == 2], equation.space, discrete.form_inputs
    )
    omega, psi = fields = discrete.complete(rough_state(equation), 0.0)
    load = advection(fields, 0.0).array
    for conjugate in (omega.array, psi.array):
        assert abs(load @ conjugate) < 1e-13 * (np.abs(load) @ np.abs(conjugate))


class Upwinded(Heated):
    """Discontinuous, with a quadratic flux on interior facets."""

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "DG", 1)

    def boundary_conditions(self):
        return []

    def rhs(self, fields, tests):
        u, v, normal = fields.u, tests.u, fd.FacetNormal(self.mesh)
        flux = fd.avg(u * u) * normal("+")[0] + self.diffusivity * fd.jump(u)
        return u * u * v.dx(0) * dx - flux * fd.jump(v) * fd.dS


@pytest.mark.parametrize(
    "equation",
    [
        lambda: forms.QuasiGeostrophic(meshes.basin(3, 6), 2),
        lambda: forms.Burgers(meshes.interval(8)),
        lambda: forms.CylinderFlow(meshes.channel(coarse=True)),
        lambda: forms.HeatedCavity(meshes.cavity(2)),
        lambda: Heated(meshes.basin(2, 3)),
        lambda: Upwinded(meshes.basin(2, 3)),
    ],
    ids=["ocean", "burgers", "cylinder", "cavity", "every-term", "discontinuous"],
)
def test_reduced_operators_match_direct_assembly(equation):
    assert fl.verify_operators(equation()) < 1e-10


def test_verify_operators_notices_wrong_reduced_tensors(monkeypatch):
    at_mode = tensors._Derivative.at_mode
    monkeypatch.setattr(tensors._Derivative, "at_mode", lambda *arguments: at_mode(*arguments) / 2)
    with pytest.raises(AssertionError, match="reduced right-hand side differs"):
        fl.verify_operators(forms.QuasiGeostrophic(meshes.basin(3, 6), 2))


def with_term(term):
    class Extended(forms.Burgers):
        def rhs(self, fields, tests):
            return -inner(grad(fields.u), grad(tests.u)) * dx + term(self, fields.u) * tests.u * dx

    return Extended(meshes.interval(4))


@pytest.mark.parametrize(
    "term",
    [
        lambda _, u: u**3,
        lambda _, u: u * u * u.dx(0) + u**7,
        lambda _, u: fd.sin(u) + fd.erf(u) * fd.atan2(u, 2) + fd.sign(u) * fd.tanh(u),
        lambda e, u: abs(u) * u * fd.exp(-e.viscosity * e.t * u) + fd.max_value(u, 0.2),
        lambda e, u: e.viscosity / (2 + u * u) + fd.conditional(u > 0, fd.sqrt(u), -u),
        lambda e, u: fd.conditional(e.t > 2, fd.sqrt(e.t - 2) * u, fd.ln(1 + e.t)),
        lambda e, u: fd.conditional(
            (x := fd.SpatialCoordinate(e.mesh)[0]) > 0.5, fd.sqrt(x - 0.5) * u, 0
        ),
    ],
)
def test_any_term_is_reduced_to_what_firedrake_assembles(term):
    assert fl.verify_operators(with_term(term)) < 1e-12


def test_a_function_outside_the_grammar_runs_but_is_not_reduced():
    equation = with_term(lambda _, u: fd.bessel_J(0, u))
    basis = fl.POD().fit(fl.FullOrderModel(equation).run([0, 0.01]))
    with pytest.raises(fl.InputError, match="has no BesselJ"):
        fl.galerkin(equation, basis)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"reynold": 1}, "Did you mean 'reynolds'"),
        ({"reynolds": -1}, "reynolds must be positive"),
        ({"wind": np.nan}, "wind must be a finite"),
        ({"degree": 0}, "degree must be"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(fl.InputError, match=message):
        forms.QuasiGeostrophic(meshes.basin(1, 1), **parameters)
