"""Constrained iteratively reweighted least squares: arrays and a family in, a fit out."""
