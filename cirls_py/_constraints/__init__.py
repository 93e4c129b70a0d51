"""What the user wrote, turned into a polyhedron, hypotheses or penalties."""

from ._build import build_polyhedron
from ._design import Design
from ._items import bounds, roughness, shape, simplex, zerosum
from ._penalties import PenaltyBlock, build_penalties
from ._strings import parse_hypotheses
from ._traces import Traces, trace_effect

__all__ = [
    "Design",
    "PenaltyBlock",
    "Traces",
    "bounds",
    "build_penalties",
    "build_polyhedron",
    "parse_hypotheses",
    "roughness",
    "shape",
    "simplex",
    "trace_effect",
    "zerosum",
]
