"""Generalised linear models with linear constraints on the coefficients."""

from . import cones, qp
from ._constraints import bounds, roughness, shape, simplex, zerosum
from ._errors import ConstraintError, InfeasibleError
from ._redundancy import check_cmat

__all__ = [
    "ConstraintError",
    "InfeasibleError",
    "bounds",
    "check_cmat",
    "cones",
    "qp",
    "roughness",
    "shape",
    "simplex",
    "zerosum",
]
