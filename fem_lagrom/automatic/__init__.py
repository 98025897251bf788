"""`reduce`: from an equation to a reduced model with a measured error, in one call.

It drives the earlier stages. `greedy` holds the main loop, which asks `runs` for full runs at the
values that `ranges` offers, asks `search` for the smallest model that follows them, and has `judge`
measure that model on new runs. `diagnosis` explains a failure, and `result` shows the evidence.
"""

from fem_lagrom.automatic.greedy import reduce
from fem_lagrom.automatic.result import Reduction

__all__ = ["Reduction", "reduce"]
