"""The mesh and the modes that a model keeps, by which its coefficients become fields."""
