"""What the user wrote, turned into a polyhedron, hypotheses or penalties."""

from ._build import build_polyhedron
from ._design import Design
from ._items import bounds, roughness, shape, simplex, zerosum
from ._strings import parse_hypotheses

__all__ = [
    "Design",
    "bounds",
    "build_polyhedron",
    "parse_hypotheses",
    "roughness",
    "shape",
    "simplex",
    "zerosum",
]
