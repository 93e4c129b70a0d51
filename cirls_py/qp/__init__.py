"""Quadratic programming with linear constraints, behind one protocol."""

from ._solve import solve

__all__ = ["solve"]
