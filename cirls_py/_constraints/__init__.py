"""What the user wrote, turned into a polyhedron, hypotheses or penalties."""

from .._terms.lookup import ModelTerms
from .build import build_polyhedron
from .items import bounds, limits, shape, simplex, zerosum
from .penalties import StatedPenalties, build_penalties
from .penalty_items import fuse, lasso, ridge, roughness
from .strings import parse_hypotheses

__all__ = [
    "ModelTerms",
    "StatedPenalties",
    "bounds",
    "build_penalties",
    "build_polyhedron",
    "fuse",
    "lasso",
    "limits",
    "parse_hypotheses",
    "ridge",
    "roughness",
    "shape",
    "simplex",
    "zerosum",
]
