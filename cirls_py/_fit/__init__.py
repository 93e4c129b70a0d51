"""The loop and its certificate: an objective and a polyhedron in, a fit out."""
