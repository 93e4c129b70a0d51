"""The shapes that `shape` knows: a `ShapeKind` each, listed here."""

from dataclasses import dataclass

from .._terms.effects import Effect
from .._terms.margins import Functionals, Range


@dataclass(frozen=True)
class ShapeKind:
    """The `sign` of the derivative of some `order`. Any other shape overrides `conditions`.

    If it `turns`, that is the sign after a point that is estimated, and the opposite holds before.
    """

    order: int
    sign: int
    description: str
    turns: bool = False

    def conditions(self, effect: Effect, on: Range) -> Functionals:
        """Return rows over the effect's columns that are non-negative just when the shape holds."""
        C, places = effect.conditions(self.order, on)
        return Functionals(self.sign * C, places)


SHAPES = {
    "pos": ShapeKind(0, 1, "positive"),
    "neg": ShapeKind(0, -1, "negative"),
    "inc": ShapeKind(1, 1, "increasing"),
    "dec": ShapeKind(1, -1, "decreasing"),
    "cvx": ShapeKind(2, 1, "convex"),
    "ccv": ShapeKind(2, -1, "concave"),
    "valley": ShapeKind(1, 1, "valley", turns=True),
    "peak": ShapeKind(1, -1, "peak", turns=True),
}
