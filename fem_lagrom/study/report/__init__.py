"""Turns a study's `Results` into sentences, figures and tables.

`page.py` writes report.html and the CSV files.
"""
