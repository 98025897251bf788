"""Turns a study's `Results` into sentences, figures and tables.

`running.py` runs the study, and `page.py` writes report.html and the CSV files.
"""
