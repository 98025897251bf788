"""The equations of a model whose unknowns are the coefficients of modes."""
