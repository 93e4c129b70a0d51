"""Generalised linear models with linear constraints on the coefficients."""

from ._errors import ConstraintError, InfeasibleError

__all__ = ["ConstraintError", "InfeasibleError"]
