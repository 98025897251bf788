"""`reduce`: from an equation to a reduced model with a measured error, in one call.

`greedy.py` holds the main loop. It takes parameter values from `ranges.py`, runs the full model at
them (`runs.py`), finds the smallest model that follows those runs (`candidates.py`), and measures
its error on new runs (`errors.py`). `diagnosis.py` explains a missed tolerance, and `result.py`
prints and draws the evidence.
"""
