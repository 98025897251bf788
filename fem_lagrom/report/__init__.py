"""A study's results as a page, tables and a movie."""
