"""Rewrite what a user's method returned as a sum of plain integrals, which `pieces.py` can split.

Two things need this. A Cofunction, such as a point source, has no integrand. And a measure with
`subdomain_data` loses those data as soon as UFL regroups its integrals.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.equation.as_written import terms_of
from fem_lagrom.fem.algebra import assemble, assemble_matrix
from fem_lagrom.fem.arrays import Form, as_function, degree_of, mesh_of, values_of
from fem_lagrom.fem.fields.elements import broken_element
from fem_lagrom.fem.solvers.solver import Solver


def integral_form(written: Any) -> Form:
    """Return the sum of the forms and the Cofunctions as one UFL form. Other terms are left out."""
    total = ufl.Form([])
    for weight, term in terms_of(written):
        if isinstance(term, ufl.Form):
            total += with_indicators(term)  # UFL has already multiplied it by its weight.
        elif isinstance(term, fd.Cofunction):
            total += weight * _as_integral(term)
    return total


def has_integral_form(written: Any) -> bool:
    """Tell whether every term is a form or a Cofunction. An unassembled interpolation is not."""
    return all(isinstance(term, ufl.Form | fd.Cofunction) for _, term in terms_of(written))


def with_indicators(form: Form) -> Form:
    """Replace the `subdomain_data` of each integral by an indicator function in its integrand."""
    if all(integral.subdomain_data() is None for integral in form.integrals()):
        return form
    return ufl.Form([_with_indicator(integral) for integral in form.integrals()])


def _with_indicator(integral: Any) -> Any:
    if (cells := integral.subdomain_data()) is None:
        return integral
    mesh = integral.ufl_domain()
    constants = fd.FunctionSpace(mesh, broken_element(mesh, 0))
    volumes = assemble(fd.TestFunction(constants) * fd.dx(subdomain_data=cells))
    indicator = as_function(constants, np.sign(values_of(volumes)))
    integrand = ufl.conditional(indicator > 0.5, integral.integrand(), 0.0)
    kind = integral.integral_type()
    where = integral.subdomain_id()
    return ufl.Integral(integrand, kind, mesh, where, integral.metadata(), None)


def _as_integral(cofunction: Any) -> Form:
    """Return the form inner(f, v) * dx, where f is the Riesz representative of the cofunction."""
    space = cofunction.function_space().dual()
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)
    dx = fd.dx(degree=2 * max(map(degree_of, space.subspaces)) + 2, domain=mesh_of(space))
    solver = Solver(assemble_matrix(fd.inner(trial, test) * dx), "The mass matrix", reused=False)
    return fd.inner(as_function(space, solver.solution_of(values_of(cofunction))), test) * dx
