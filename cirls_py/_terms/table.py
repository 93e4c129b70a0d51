"""An effect as linear functions of the coefficients, one for each row of its table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._bases.basis import whole_number
from .._bases.piecewise import minus
from .._utils.limits import require_fits
from .._utils.typing import Array
from .effects import Effect
from .lagged import LaggedEffect
from .levels import Levels
from .margins import Functionals, Points, as_list


@dataclass(frozen=True, eq=False)
class EffectRows:
    """An effect at each of some `points`, for each setting of the `others` and each of the `lags`.

    `origin` says where it is zero, if anywhere. The index of `lags` has a name only if it is a
    level of the table.
    """

    effect: Effect
    points: Points
    others: list[Points]
    lags: Points | None
    origin: str

    @classmethod
    def of(cls, effect: Effect, at: Any, ref: Any, lag: Any, cumulative: bool) -> EffectRows:
        margin = effect.margin
        points, origin = margin.points(at), ""
        if ref is not None or not margin.absolute:
            if pd.api.types.is_list_like(ref):
                raise ValueError(f"ref is {ref!r:.60}; expected one value of {effect.name}.")
            reference = margin.reference() if ref is None else margin.points([ref])
            points = points._replace(values=minus(points.values, reference.values))
            origin = reference.texts[0]
        others = [other.examples() for other in effect.others]
        return cls(effect, points, others, _lags(effect, lag, cumulative), origin)

    @cached_property
    def settings(self) -> Functionals:
        """A weight for each column, at each combination of the other variables."""
        return self.effect.settings(
            Functionals(other.values, [f"{other.index.name} = {text}" for text in other.texts])
            for other in self.others
        )

    @property
    def has_lag_level(self) -> bool:
        return self.lags is not None and self.lags.index.name is not None

    @property
    def index(self) -> pd.Index:
        levels = [points.index for points in (self.points, *self.others)]
        levels += [self.lags.index] if self.lags and self.has_lag_level else []
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)

    def rows(self, settings: Any = slice(None)) -> Array:
        """Return the functionals, by point, setting, lag and coefficient."""
        weights, width = self.settings.C[settings], len(self.effect.terms.names)
        lags = np.ones((1, 1)) if self.lags is None else self.lags.values
        shape = len(self.points.x), len(weights), len(lags)
        require_fits(math.prod(shape), width, "This table", "Ask for fewer values with at=.")
        rows = np.zeros((*shape, width))
        rows[..., self.effect.columns] = self.points.values[:, None, None] * weights[:, None] * lags
        return rows

    def level_weights(self, by_row: Array | None) -> Array | None:
        """Total the rows' weights for a factor: by level, or by cell where factors interact."""
        effect = self.effect
        if not (isinstance(effect.margin, Levels) and effect.margin.factor):
            return None
        if by_row is None:
            by_row = effect.terms.weights.get(effect.margin.factor.code)
            if by_row is None:
                return None
        tables = zip((effect.margin, *effect.others), (self.points, *self.others))
        factors = [(getattr(margin, "factor", None), points.index) for margin, points in tables]
        sizes = [len(factor.levels) if factor else 1 for factor, _ in factors]
        cells = np.ravel_multi_index(
            [factor.values if factor else 0 for factor, _ in factors], sizes
        )
        totals = np.bincount(cells, by_row, math.prod(sizes)).reshape(sizes)
        shown = (f.codes(index) if f else np.zeros(len(index), dtype=int) for f, index in factors)
        return totals[np.ix_(*shown)].ravel()


def _lags(effect: Effect, lag: Any, cumulative: bool) -> Points | None:
    """Return each column's function of the lag, for the lags or the sums that are asked for."""
    if not isinstance(effect, LaggedEffect):
        if lag is not None or cumulative:
            raise ValueError(
                f"lag and cumulative are for a cross-basis, which {effect.name} is not."
            )
        return None
    last = len(effect.lags) - 1
    values = effect.lags.cumsum(axis=0) if cumulative or lag is None else effect.lags
    if (isinstance(lag, str) and lag == "each") or (lag is None and cumulative):
        lag = range(last + 1)
    what = "lag, unless it is None or 'each',"
    chosen = [last] if lag is None else [whole_number(each, what, 0) for each in as_list(lag)]
    if max(chosen) > last:
        raise ValueError(
            f"lag is {max(chosen)}, but the cross-basis of {effect.name} ends at lag {last}."
        )
    texts = [f"lags 0 to {each}" if cumulative or lag is None else f"lag {each}" for each in chosen]
    index = pd.Index(chosen, name="lag" if pd.api.types.is_list_like(lag) else None)
    return Points(index, values[chosen], texts, np.array(chosen))
