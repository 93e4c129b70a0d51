"""Draws from a standard normal distribution restricted to a polyhedron."""
