"""An effect as linear functions of the coefficients, at the places where a picture shows it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._bases.piecewise import minus
from .._constraints.items import as_target
from .._constraints.matrices import spread
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .effects import Effect, find_effect
from .lookup import ModelTerms
from .margins import Curve, Levels, level_text

POINTS = 101


@dataclass(frozen=True, eq=False)
class Traces:
    """``rows[i] @ params`` is the effect at `x`, where the other variables are as `settings[i]`.

    `levels` are labels, and None for a curve. `origin` says where the effect is taken as zero,
    if anywhere, and `omitted` counts the settings that are left out.
    """

    name: str
    x: Array
    levels: Sequence[str] | None
    is_ordered: bool
    origin: str
    rows: Sequence[Array]
    settings: Sequence[str]
    omitted: int


def trace_effect(terms: ModelTerms, name: Any, limit: int) -> Traces:
    """Trace an effect at up to `limit` levels, or extremes, of what it interacts with."""
    effect = find_effect(terms, as_target(name, "plot_term"))
    levels, is_ordered, zero = None, True, 0
    try:
        margin = effect.margin
    except ConstraintError:
        if any(factor.levels is not None or len(factor.variables) > 1 for factor in effect.own):
            raise
        (x, values), absolute = _observed(effect), False
    else:
        absolute = margin.absolute
        if isinstance(margin, Levels):
            levels, values = [level_text(level) for level in margin.levels], margin.values
            x = np.arange(len(levels)) if margin.positions is None else margin.positions
            is_ordered = margin.positions is not None
            zero = int(values.any(axis=1).argmin())  # the reference level, or else the first
        else:
            x = _grid(margin)
            values = margin.at(x)
    origin = ""
    if not absolute:
        values = minus(values, values[zero])
        origin = f"{x[0]:.5g}" if levels is None else levels[zero]

    weights, settings = effect.settings(other.examples() for other in effect.others)
    shown = _evenly(len(settings), limit).tolist()
    rows = [spread(values * weights[i], effect.columns, len(terms.names)) for i in shown]
    chosen, omitted = [settings[i] for i in shown], len(settings) - len(shown)
    return Traces(effect.name, x, levels, is_ordered, origin, rows, chosen, omitted)


def _evenly(count: int, limit: int) -> Array:
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def _grid(curve: Curve) -> Array:
    """Return evenly spaced points, and one on each side of every corner or step."""
    low, high = curve.axis.low, curve.axis.high
    sharp = np.array([at for at, smooth in curve.pieces.joins.items() if smooth < 1])
    sides = curve.axis.backward(sharp)[:, None] + 1e-6 * (high - low) * np.array([-1, 1])
    return np.union1d(np.linspace(low, high, POINTS), sides.clip(low, high))


def _observed(effect: Effect) -> tuple[Array, Array]:
    """Return the columns at values in the data, for a function that is known only there."""
    first = effect.own[0]
    x, rows = np.unique(first.numbers(first.variables[effect.name]), return_index=True)
    # By rank where the data are dense, and by value where they are sparse.
    nearest = np.searchsorted(x, np.linspace(x[0], x[-1], POINTS))
    chosen = np.union1d(_evenly(len(x), POINTS), nearest)
    parts = [effect.layout.fill(factor, factor.values[rows[chosen]]) for factor in effect.own]
    return x[chosen], math.prod(parts[1:], start=parts[0])
