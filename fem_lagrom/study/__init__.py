"""A whole study, from a case file to its results. Users run one by `fem-lagrom study`."""
