"""A study's results as a page and tables, and the call that runs one."""

from fem_lagrom.report.running import Study, run_study

__all__ = ["Study", "run_study"]
