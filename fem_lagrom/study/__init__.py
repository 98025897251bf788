"""A whole study, from a case file to its results. `fem-lagrom study` is its public face."""
