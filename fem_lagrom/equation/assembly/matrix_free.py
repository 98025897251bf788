"""Matrix-free products by batched quadrature, for the multigrid solver of large problems.

At a high degree this is faster than reading the assembled matrix. It also needs less memory
bandwidth, which the ranks of one machine share.
"""

import numpy as np
import ufl

from fem_lagrom.equation.assembly.batched_quadrature import can_batch
from fem_lagrom.equation.assembly.tuned_form import FormInputs, TunedForm
from fem_lagrom.equation.terms.pieces import split
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.arrays import Buffer, Form, Function, degree_of
from fem_lagrom.fem.solvers.multigrid import Action

_LEAST_DEGREE = 3


def action_of(
    form: Form, field: Function, fixed: np.ndarray, expand: Expander, form_inputs: FormInputs
) -> Action | None:
    """Return the action of a bilinear form on the space of `field`.

    It acts as the identity in the `fixed` rows. The result is None if the assembled matrix would be
    faster.
    """
    space = field.function_space()
    if max(map(degree_of, space.subspaces)) < _LEAST_DEGREE:
        return None
    pieces = split(with_fixed_quadrature(ufl.action(form, field)), expand)
    if not all(can_batch(summand) for piece in pieces for summand in piece.summands):
        return None
    fast = TunedForm(pieces, space, form_inputs)
    free = Buffer.on(space)

    def act(vector: np.ndarray, product: np.ndarray) -> None:
        free.array[:] = vector
        free.array[fixed] = 0.0
        product[:] = fast([free] * len(form_inputs.fields), 0.0).array
        product[fixed] = vector[fixed]

    return act
