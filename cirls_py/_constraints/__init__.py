"""What the user wrote, turned into a polyhedron, hypotheses or penalties."""

from .._terms.lookup import ModelTerms
from .build import build_polyhedron
from .items import bounds, limits, ridge, roughness, shape, simplex, zerosum
from .penalties import PenaltyBlock, build_penalties
from .strings import parse_hypotheses

__all__ = [
    "ModelTerms",
    "PenaltyBlock",
    "bounds",
    "build_penalties",
    "build_polyhedron",
    "limits",
    "parse_hypotheses",
    "ridge",
    "roughness",
    "shape",
    "simplex",
    "zerosum",
]
