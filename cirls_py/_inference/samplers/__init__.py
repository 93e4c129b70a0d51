"""Draws from a standard normal law restricted to a polyhedron."""
