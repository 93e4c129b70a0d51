"""The rows of a valley or a peak: an effect's steps in order, which change sign at most once.

A factor's steps are its differences. A curve's are the B-spline coefficients of its slope, which
has no more changes of sign than they do. Up to cubic splines that loses nothing against stating
"dec" and "inc" on the two sides of the best point.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._bases.piecewise import minus
from .._polyhedron import Polyhedron, Turn
from .._terms.curves import Curve, observed
from .._terms.effects import Effect
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.margins import Functionals, Margin, Range
from .._utils.errors import ConstraintError, listing
from .._utils.typing import Array
from .matrices import grouped, spread
from .reduction import unit_rows
from .shape_kinds import ShapeKind

# The search keeps a bound for every combination of the turns' steps.
_MOST_COMBINATIONS = 1_000_000


def turn_rows(effect: Effect, kind: ShapeKind, on: Range) -> Polyhedron:
    """Return the steps with open bounds, and the turns that say which of them go together."""
    stated = f"shape({effect.name!r}, {kind.description!r})"
    if isinstance(effect, LaggedEffect) and effect.along == "exposure":
        raise ConstraintError(
            f"{stated} cannot be taken along='exposure', since each lag would have a turning point "
            "of its own. Use along='overall'."
        )
    margin = effect.margin
    steps = _steps(margin, on)
    is_lagged = isinstance(effect, LaggedEffect)
    C, places = effect.conditions(1, on) if is_lagged else effect.everywhere(steps)
    if not isinstance(margin, Levels):
        C = unit_rows(C)

    count = len(margin.conditions(1, on).C if is_lagged else steps.C)
    chains = [_distinct(rows, C) for rows in _by_level(effect, count, len(C))] if count else []
    chains = [rows for rows in chains if rows.shape[1] > 1]
    if not chains:
        if isinstance(margin, Levels):
            reason = "it needs at least 3 levels, and has fewer"
        else:
            reason = "the effect cannot turn, whatever the coefficients. Use a spline or a square"
        raise ConstraintError(f"{stated} cannot be taken: {reason}.")

    group = f"{effect.name} {kind.description}{effect.qualifier}"
    parts = []
    for rows in chains:
        kept = rows.ravel()
        full = spread(kind.sign * C[kept] + 0.0, effect.columns, len(effect.terms.names))
        labels = [f"{group} {places[row]}".strip() for row in kept]
        unbounded = np.full(len(kept), np.inf)
        part = grouped(Polyhedron(full, -unbounded, unbounded, labels), group)
        turn = Turn(effect.name, np.arange(len(kept)).reshape(rows.shape))
        parts.append(replace(part, turns=(turn,)))
    return parts[0].stack(*parts[1:])


def require_searchable(polyhedron: Polyhedron) -> None:
    """Refuse more than two turns if their combinations are too many."""
    turns = polyhedron.turns
    combinations = math.prod(turn.steps for turn in turns)
    if len(turns) > 2 and combinations > _MOST_COMBINATIONS:
        names = listing(list(dict.fromkeys(turn.name for turn in turns)))
        raise ConstraintError(
            f"The {len(turns)} turning points of {names} have {float(combinations):.3g} "
            f"combinations, and the limit is {_MOST_COMBINATIONS:,}. Fix some of them, with 'dec' "
            "and 'inc' on ranges; use 'cvx' or 'ccv'; or fit interacting levels apart."
        )


def _steps(margin: Margin, on: Range) -> Functionals:
    """Return the margin's steps, from the first to the last."""
    if isinstance(margin, Levels):
        return margin.steps(on)
    if isinstance(margin, Curve) and margin.pieces.degree > 1:
        start, stop = margin.axis.ends
        smoothness = min(margin.pieces.joins.values(), default=1)
        # At a jump, or a corner on a falling axis, rows share a place and are not in their order.
        if smoothness < 0 or (smoothness == 0 and stop < start):
            margin = observed(margin.layout, margin.name, margin.variable)
    return margin.conditions(1, on)


def _by_level(effect: Effect, steps: int, count: int) -> Array:
    """Arrange the rows by turn, chain and step. Each level of an interacting factor has a turn.

    Between the corners of an interacting number the effect is a mixture of those at the corners.
    That is sure to be a valley only if they all turn in one step, so they are chains of one turn.
    """
    sizes = [len(other.corners().C) for other in effect.others]
    factors = [
        axis
        for axis, other in enumerate(effect.others)
        if isinstance(other, Levels) and other.factor is not None
    ]
    rows = np.arange(count).reshape(*sizes, -1, steps)
    rows = np.moveaxis(rows, factors, range(len(factors)))
    return rows.reshape(math.prod(sizes[axis] for axis in factors), -1, steps)


def _distinct(rows: Array, C: Array) -> Array:
    """Leave out the chains and steps that are always flat, and a step that repeats the last."""
    moves = np.take(C.any(axis=1), rows)
    rows = rows[moves.any(axis=1)][:, moves.any(axis=0)]
    changes = minus(C[rows[:, 1:]], C[rows[:, :-1]]).any(axis=(0, 2))
    return np.hstack([rows[:, :1], rows[:, 1:][:, changes]])
