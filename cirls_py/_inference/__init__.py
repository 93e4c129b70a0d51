"""A normal law and a polyhedron in; draws, intervals and tests out."""
