"""The last stage of a study, which turns its `Results` into sentences, figures and tables.

`running.py` runs the study, and `page.py` writes report.html and the CSV files.
"""

from fem_lagrom.report.running import Study, run_study

__all__ = ["Study", "run_study"]
