"""From a PDE that is written once in UFL to the operators that all later stages use.

    Equation -> Statement (its validated forms) -> Discretisation (its operators on arrays)

Each linear form can be evaluated in two ways. The *tuned path* splits it into pieces, and evaluates
each piece in the fastest way (`tuned_form.py`). The *plain path* lets Firedrake assemble it as the
user wrote it (`plain_form.py`). `checked_form.py` compares the two before every run.
"""

from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.table import Table

__all__ = ["Equation", "Table"]
