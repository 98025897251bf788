"""`reduce`: from an equation to a reduced model with a measured error, in one call.

This package drives the earlier stages. `greedy.py` holds the main loop. It takes parameter values
from `ranges.py`, runs the full model at them (`runs.py`), finds the smallest model that follows
those runs (`search.py`), and measures its error on new runs (`errors.py`). `diagnosis.py` explains
a missed tolerance, and `result.py` prints and draws the evidence.
"""

from fem_lagrom.automatic.greedy import reduce
from fem_lagrom.automatic.result import Reduction

__all__ = ["Reduction", "reduce"]
