"""Write into a form the quadrature degrees that Firedrake would choose, before the form is split.

Firedrake estimates a degree from each whole integrand. A piece of that integrand would get another
degree, and the pieces would then no longer add up to the form.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_elements
from ufl.algorithms.domain_analysis import group_form_integrals

from fem_lagrom.fem.arrays import Form, component_parts
from fem_lagrom.fem.internals import estimated_degrees, global_quadrature


def with_fixed_quadrature(form: Form) -> Form:
    """Return the form with Firedrake's own choice of degree written into each integral."""
    fixed = []
    estimated = []
    for integral in with_global_quadrature(form).integrals():
        if "quadrature_degree" in integral.metadata() or _brings_its_rule(integral):
            fixed.append(integral)
        else:
            estimated.append(integral)
    if estimated:
        rest = ufl.Form(estimated)
        grouped = group_form_integrals(
            rest, rest.ufl_domains(), do_append_everywhere_integrals=False
        )
        for integral in grouped.integrals():
            fixed += _with_estimates(integral)
    return ufl.Form(fixed)


def with_global_quadrature(form: Form) -> Form:
    """Write Firedrake's global quadrature settings into each integral that lacks its own."""
    if not (settings := global_quadrature()):
        return form
    return ufl.Form([i.reconstruct(metadata=settings | i.metadata()) for i in form.integrals()])


def only_tested_by(form: Form, parts: list[int]) -> Form:
    """Keep only the rows of a mixed linear form that belong to these parts of its space."""
    count = len(form.arguments()[0].function_space().subspaces)
    return with_scaled_parts(form, [int(k in parts) for k in range(count)])


def with_scaled_parts(form: Form, factors: list[Any]) -> Form:
    """Multiply each part of the test and trial functions of a mixed form by its factor."""
    scaled = {}
    for argument in form.arguments():
        owners = component_parts(argument.function_space())
        scaled[argument] = ufl.as_vector([factors[j] * argument[k] for k, j in enumerate(owners)])
    return ufl.replace(form, scaled)


def _brings_its_rule(integral: Any) -> bool:
    families = {element.family() for element in extract_elements(ufl.Form([integral]))}
    named = isinstance(integral.metadata().get("quadrature_rule", ""), str)
    return not named or bool(families & {"Quadrature", "Boundary Quadrature"})


def _with_estimates(integral: Any) -> list[Any]:
    """Give the integral its degree, and split it if the parts of a mixed space differ in that."""
    where = integral.subdomain_id()
    if where == ("otherwise",):
        where = "everywhere"
    form = ufl.Form([integral.reconstruct(subdomain_id=where)])
    parts: dict[Any, list[int]] = defaultdict(list)
    for indices, degree in estimated_degrees(form):
        parts[degree] += indices
    integrals = []
    for degree, members in parts.items():
        rows = form if len(parts) == 1 else only_tested_by(form, members)
        for part in rows.integrals():
            highest = part.metadata().get("max_quadrature_degree", degree)
            capped = np.minimum(degree, highest).tolist()
            if isinstance(capped, list):  # Extruded cells have two degrees.
                capped = tuple(capped)
            metadata = part.metadata() | {"quadrature_degree": capped}
            integrals.append(part.reconstruct(metadata=metadata))
    return integrals
