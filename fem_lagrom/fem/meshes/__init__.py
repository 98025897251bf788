"""Makes Firedrake meshes from Gmsh files and from arrays, and describes them."""
