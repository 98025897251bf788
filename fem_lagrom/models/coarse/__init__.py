"""The equations of a model whose unknowns are the values on a coarse mesh."""
