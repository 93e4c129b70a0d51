"""An effect as linear functions of the coefficients, one for each row of its table."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._bases.basis import whole_number
from .._utils.errors import warn
from .._utils.limits import require_fits
from .._utils.typing import Array
from .effects import Effect
from .finding import as_target, find_shown_effect, warn_of_lags_left_out
from .lagged import LaggedEffect
from .levels import Levels
from .lookup import ModelTerms
from .margins import Functionals, Points, as_list
from .trace import resolved_reference


class HasTerms(ABC):
    """A model or its results, whose effects are linear functions of the coefficients."""

    @abstractmethod
    def _terms(self) -> ModelTerms:
        """Return the coefficients' names and terms."""

    def contrast(
        self,
        name: Any,
        at: Any = None,
        ref: Any = None,
        *,
        lag: Any = None,
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """Return the matrix ``L`` for which a variable's effect is ``L @ params``.

        Parameters
        ----------
        name, at, ref, lag, cumulative
            As in the results' `effect`.

        Returns
        -------
        DataFrame
            Indexed as `effect`'s table, with a column for each coefficient. Its rows, and their
            sums and differences, can be given to `t_test` or as `Cmat`.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"dose": [0, 1, 2, 3], "y": [1.0, 2.0, 4.0, 5.0]}
        >>> model = cirls.glm("y ~ dose + I(dose**2)", data)
        >>> model.contrast("dose", at=3, ref=1).to_numpy()
        array([[0., 2., 8.]])
        """
        return self._effect_rows(name, at, ref, lag, cumulative).contrast()

    def _effect_rows(
        self, name: Any, at: Any = None, ref: Any = None, lag: Any = None, cumulative: bool = False
    ) -> EffectRows:
        return effect_rows(self._terms(), name, at, ref, lag, cumulative, self._fitted_params())

    def _fitted_params(self) -> Array | None:
        """Return the estimate, if there is one, for a reference of "min" or "max"."""
        return None


def effect_rows(
    terms: ModelTerms,
    name: Any,
    at: Any = None,
    ref: Any = None,
    lag: Any = None,
    cumulative: bool = False,
    params: Array | None = None,
) -> EffectRows:
    """Return the table that the arguments of the results' `effect` ask for."""
    effect = find_shown_effect(terms, as_target(name, "effect"), at, ref)
    warn_of_lags_left_out([effect])
    ref = resolved_reference(effect, ref, params)
    return EffectRows.of(effect, at, ref, lag, bool(cumulative))


@dataclass(frozen=True, eq=False)
class EffectRows:
    """An effect at each of some `points`, for each setting of the `others` and each of the `lags`.

    It is zero at the `reference`. The index of `lags` has a name only if it is a level of the
    table, and if the table is `cumulative` each stands for the sum up to that lag.
    """

    effect: Effect
    points: Points
    others: list[Points]
    lags: Points | None
    reference: list[Points]
    cumulative: bool

    @classmethod
    def of(cls, effect: Effect, at: Any, ref: Any, lag: Any, cumulative: bool) -> EffectRows:
        points, *others = effect.points(at)
        lags = _lags(effect, lag, cumulative)
        return cls(effect, points, others, lags, effect.reference(ref), cumulative)

    @property
    def origin(self) -> str:
        """Words for the `reference`, to follow "relative to NAME = "; empty if there is none."""
        texts = [f"{point.index.name} = {point.texts[0]}" for point in self.reference[1:]]
        return ", ".join([self.reference[0].texts[0], *texts]) if self.reference else ""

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
        if self.lags and self.has_lag_level:
            levels.append(self.lags.index)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)

    def rows(self, settings: Array | slice = slice(None)) -> Array:
        """Return the functionals, by point, setting, lag and coefficient."""
        chosen = np.arange(len(self.settings.places))[settings]
        lags = np.ones((1, 1)) if self.lags is None else self.lags.values
        shape = len(self.points.x), len(chosen), len(lags)
        width = len(self.effect.terms.names)
        require_fits(math.prod(shape), width, "This table", "Ask for fewer values with at=.")

        parts = [self.points.values[:, None]]
        if self.others:
            picks = np.unravel_index(chosen, [len(other.x) for other in self.others])
            parts += [other.values[picked] for other, picked in zip(self.others, picks)]
        rows = np.zeros((*shape, width))
        rows[..., self.effect.columns] = (
            self.effect.measured(parts, self.reference)[:, :, None] * lags
        )
        return rows

    def contrast(self) -> pd.DataFrame:
        """Return the functionals with the table's index, and a column for each coefficient."""
        names = list(self.effect.terms.names)
        return pd.DataFrame(self.rows().reshape(-1, len(names)) + 0.0, self.index, names)

    def level_weights(self, by_row: Array | None) -> Array | None:
        """Total the rows' weights for a factor: by level, or by cell where factors interact."""
        margins = self.effect.margin, *self.effect.others
        factors = [margin.factor if isinstance(margin, Levels) else None for margin in margins]
        if factors[0] is None:
            return None
        if by_row is None:
            by_row = self.effect.terms.weights.get(factors[0].code)
            if by_row is None:
                return None
        # A number counts as a factor of one level.
        sizes = [len(factor.levels or ()) if factor else 1 for factor in factors]
        cells = np.ravel_multi_index([factor.values if factor else 0 for factor in factors], sizes)
        totals = np.bincount(cells, by_row, math.prod(sizes)).reshape(sizes)
        shown = [
            factor.codes(points.index) if factor else np.zeros(len(points.index), dtype=int)
            for factor, points in zip(factors, (self.points, *self.others))
        ]
        return totals[np.ix_(*shown)].ravel()


def _lags(effect: Effect, lag: Any, cumulative: bool) -> Points | None:
    """Return each column's function of the lag, for the lags or the sums that are asked for."""
    if not isinstance(effect, LaggedEffect):
        if lag is not None or cumulative:
            raise ValueError(
                f"lag and cumulative are for a cross-basis, which {effect.name} is not."
            )
        return None
    if isinstance(lag, slice) or (lag is None and not cumulative):
        return _window(effect, lag or slice(None), cumulative)
    first = effect.basis.first_lag
    if lag is None or (isinstance(lag, str) and lag == "each"):
        lag = effect.basis.lags
    chosen = np.array([_checked_lag(effect, each) for each in as_list(lag)])
    if isinstance(lag, tuple) and len(lag) == 2:
        warn(
            f"lag={lag!r} gives these two lags alone. For the sum over the lags between them, "
            f"write lag=slice({chosen[0]}, {chosen[1]}); for the two alone, write a list."
        )
    if cumulative:
        values = effect.by_lag.cumsum(axis=0)
        texts = [f"lags {first} to {each}" for each in chosen]
    else:
        values = effect.by_lag
        texts = [f"lag {each}" for each in chosen]
    index = pd.Index(chosen, name="lag" if pd.api.types.is_list_like(lag) else None)
    return Points(index, values[chosen - first], texts, chosen)


def _window(effect: LaggedEffect, window: slice, cumulative: bool) -> Points:
    """Return the sum over a slice of the lags, with both its ends."""
    if cumulative:
        raise ValueError("A slice of lags is already summed; leave out cumulative=True.")
    lags: Sequence[int] = effect.basis.lags.tolist()
    start = lags[0] if window.start is None else _checked_lag(effect, window.start)
    stop = lags[-1] if window.stop is None else _checked_lag(effect, window.stop)
    if window.step not in (None, 1) or start > stop:
        raise ValueError(f"lag is {window!r}; expected slice(first, last), with first <= last.")
    total = effect.by_lag[start - lags[0] : stop - lags[0] + 1].sum(axis=0, keepdims=True)
    return Points(pd.Index([stop]), total, [f"lags {start} to {stop}"], np.array([stop]))


def _checked_lag(effect: LaggedEffect, given: Any) -> int:
    basis = effect.basis
    lag = whole_number(given, "lag, unless it is None, 'each' or a slice,", 0)
    if not basis.first_lag <= lag <= basis.lag:
        raise ValueError(
            f"lag is {lag}, but the cross-basis of {effect.name} starts at lag {basis.first_lag} "
            f"and ends at lag {basis.lag}."
        )
    return lag
