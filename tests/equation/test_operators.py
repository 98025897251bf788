import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import Heated, shared_mesh

import fem_lagrom as fl
from fem_lagrom import forms, meshes
from fem_lagrom.equation.batched import BatchedTerms
from fem_lagrom.reduction.verify import plain_rhs


def rough_state(equation):
    state = np.random.default_rng(1).normal(size=equation.space.dim())
    state[equation._discrete.fixed_rows] = 0
    return state


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (meshes.bay, 1),
        (meshes.bay, 4),
        (lambda: fl.read_mesh(shared_mesh("north_sea.msh")), 2),
        (lambda: fl.read_mesh(shared_mesh("mesh_cylinder_coarse.msh"), width=1), 2),
    ],
    ids=["bay-1", "bay-4", "north-sea", "cylinder"],
)
def test_tuned_terms_agree_with_plain_firedrake(mesh, degree):
    equation = forms.QuasiGeostrophic(mesh(), degree)
    discrete, state = equation._discrete, rough_state(equation)
    expected = plain_rhs(discrete, state, 0.0)
    tuned = discrete.fast_rhs(discrete.complete(state, 0.0), 0.0).array
    assert np.abs(tuned - expected).max() < 1e-10 * np.abs(expected).max()
    assert any(isinstance(adder, BatchedTerms) for adder in discrete.fast_rhs._steady)
    for piece in discrete.pieces:  # One by one too, so that a large term hides no small one.
        scale = fl.core.formula.evaluate(piece.formula, equation.parameters)
        expected = scale * piece.vector()
        tuned = discrete.fast([piece], equation.space)(discrete.buffers, 0.0).array
        assert np.abs(tuned - expected).max() < 1e-10 * np.abs(expected).max()


def test_advection_conserves_energy_and_enstrophy():
    equation = forms.QuasiGeostrophic(meshes.bay(), 4)
    discrete = equation._discrete
    advection = discrete.fast([p for p in discrete.pieces if p.degree == 2], equation.space)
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


def test_the_check_notices_a_wrong_operator(monkeypatch):
    equation = forms.Burgers(meshes.interval(8))
    monkeypatch.setattr(equation._discrete, "pieces", equation._discrete.pieces[1:])
    with pytest.raises(AssertionError, match="differs from direct assembly"):
        fl.verify_operators(equation)


def with_term(term):
    class Extended(forms.Burgers):
        def rhs(self, fields, tests):
            return -inner(grad(fields.u), grad(tests.u)) * dx + term(self, fields.u) * tests.u * dx

    return Extended(meshes.interval(4))


@pytest.mark.parametrize(
    ("term", "named"),
    [
        (lambda _, u: u**3, r"u \*\* 3 has degree 3"),
        (lambda _, u: u * u * u.dx(0), r"grad\(u\).* has degree 3"),
        (lambda _, u: fd.sin(u), r"sin\(u\) is not a polynomial"),
        (lambda _, u: abs(u) * u, r"\|u\| is not a polynomial"),
        (lambda e, u: e.viscosity / u, "viscosity / u is not a polynomial"),
    ],
)
def test_more_than_quadratic_is_refused_by_name(term, named):
    with pytest.raises(fl.InputError, match=named):
        fl.FullOrderModel(with_term(term))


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


def test_unsteady_dirichlet_data_are_refused():
    class Driven(forms.Burgers):
        def boundary_conditions(self):
            return [fd.DirichletBC(self.space, self.t, "on_boundary")]

    with pytest.raises(fl.InputError, match="time is not allowed in Dirichlet data"):
        fl.FullOrderModel(Driven(meshes.interval(4)))
