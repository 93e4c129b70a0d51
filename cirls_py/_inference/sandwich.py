"""Sandwich covariances: statsmodels' estimators, computed without a table of every row's score."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from statsmodels.base.covtype import get_robustcov_results

from .._design.matrix import DesignMatrix, dense_chunks
from .._utils.errors import did_you_mean, warn
from .._utils.limits import require_fits
from .._utils.typing import Array

_LAGGED = ("maxlags", "kernel", "weights_func", "use_correction")
_PANEL = (*_LAGGED, "groups", "time", "df_correction")
# Each estimator's keywords, of which the first is required.
_KEYWORDS = {
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3"), ()),
    "cluster": ("groups", "use_correction", "df_correction"),
    "hac": _LAGGED,
    **dict.fromkeys(("hac-panel", "nw-panel", "hac-groupsum", "nw-groupsum"), _PANEL),
}
_BY_ROW = ("groups", "time")
# Whitening a sum of squares multiplies its rounding by the mean variance inflation of the columns.
# Above this, each score is whitened before it is squared, which is slower but keeps 12 digits.
_MOST_INFLATION = 1e4


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A choice of estimator. `df` replaces the residual degrees of freedom, if it is not None."""

    cov_type: str
    keywords: dict[str, Any]
    described: dict[str, Any]
    df: float | None = None
    n_groups: Any = None

    def meat(self, design: DesignMatrix, scores: Array, freq: Array, factor: Array) -> Array:
        """Return the covariance of ``scores @ design @ factor``, each row taken `freq` times."""
        kind, squares = self.cov_type.lower(), design.gram(scores * scores * freq)
        meat = factor.T @ squares @ factor
        inflated = squares.diagonal() @ np.square(factor).sum(axis=1)
        terms = _Scores(design, scores, factor, inflated > _MOST_INFLATION * meat.trace())
        if kind == "cluster":
            meat = self._clustered(terms._replace(scores=scores * freq), freq)
        elif not kind.startswith("hc"):
            meat = self._lagged(terms, freq)
        elif terms.whiten_first:
            meat = terms._replace(scores=scores * np.sqrt(freq)).squares(np.arange(len(freq)))
        return meat * self.keywords.get("scaling_factor", 1.0)

    def without_rows(self) -> Sandwich:
        described = {key: value for key, value in self.described.items() if key not in _BY_ROW}
        return replace(self, keywords={}, described=described)

    def _clustered(self, terms: _Scores, freq: Array) -> Array:
        ways = self.keywords["groups"].reshape(len(freq), -1).T
        signed = [(1, groups) for groups in ways]
        if len(ways) == 2:
            signed.append((-1, pd.factorize(ways[0] * len(freq) + ways[1])[0]))
        rule, width = self.described["use_correction"] and "cluster", terms.factor.shape[1]
        meat = np.zeros((width, width))
        for sign, groups in signed:
            count = len(np.unique(groups[freq > 0]))
            meat += sign * _correction(rule, freq.sum(), width, count) * terms.squares(groups)
        return meat

    def _lagged(self, terms: _Scores, freq: Array) -> Array:
        kind, lags = self.cov_type.lower(), self.described["maxlags"]
        rule, rows = self.described["use_correction"], _repeated_rows(self.cov_type, freq)
        periods, count = np.arange(len(rows)), self.n_groups
        if kind.endswith("groupsum"):
            periods = self.keywords["time"][rows]
            count = len(np.unique(periods))
        if lags is None:  # statsmodels' default
            lags = int(4 * ((periods.max() + 1) / 100) ** (2 / 9))
        panels = np.zeros(periods.max() + 1, dtype=int)
        if kind.endswith("panel"):
            by_group = "groups" in self.keywords
            steps = np.diff(self.keywords["groups" if by_group else "time"][rows])
            panels[1:] = np.cumsum(steps != 0 if by_group else steps < 0)
            count = panels[-1] + 1
        meat = terms.products(rows, periods, self.described["weights_func"](lags), panels)
        return meat * _correction(
            rule and "hac" if kind == "hac" else rule, len(rows), len(meat), count
        )


class _Scores(NamedTuple):
    """The vectors ``scores[i] * design[i] @ factor``, of which few are ever held at once."""

    design: DesignMatrix
    scores: Array
    factor: Array
    whiten_first: bool

    def squares(self, groups: Array) -> Array:
        """Return the sum of the outer products of the groups' totals."""
        alone = (np.bincount(groups) == 1)[groups] & (not self.whiten_first)
        rows = np.flatnonzero(~alone)
        meat = self.products(rows, pd.factorize(groups[rows])[0], np.ones(1), None)
        if alone.any():
            meat += self.factor.T @ self.design.gram(self.scores**2 * alone) @ self.factor
        return meat

    def products(self, rows: Array, groups: Array, weights: Array, panels: Any) -> Array:
        """Return the outer products of the totals of groups in one panel, weighted by their lag."""
        order, count = np.argsort(groups, kind="stable"), groups.max(initial=-1) + 1
        rows, groups = rows[order], groups[order]
        meat = np.zeros((self.factor.shape[1 if self.whiten_first else 0],) * 2)
        for chunk in dense_chunks((count, len(self.factor))) if count else ():
            first, last = max(chunk.start - len(weights) + 1, 0), min(chunk.stop, count)
            part = slice(*np.searchsorted(groups, [first, last]))
            totals = self.design.take(rows[part]).group_sums(
                self.scores[rows[part]], groups[part] - first, last - first
            )
            totals = totals @ self.factor if self.whiten_first else totals
            own = totals[chunk.start - first :]
            meat += weights[0] * (own.T @ own)
            if len(weights) > 1:
                earlier, panel = np.zeros_like(totals), panels[first:last, None]
                for lag, weight in enumerate(weights[1:], 1):
                    earlier[lag:] += weight * (panel[lag:] == panel[:-lag]) * totals[:-lag]
                across = own.T @ earlier[chunk.start - first :]
                meat += across + across.T
        return meat if self.whiten_first else self.factor.T @ meat @ self.factor


def _correction(rule: Any, nobs: float, width: int, groups: int) -> float:
    """Return statsmodels' factor for a small sample."""
    if rule not in ("hac", "c", "clu", "cluster"):
        return 1.0
    if nobs <= width or (rule != "hac" and groups < 2):
        return np.nan
    return (nobs if rule == "hac" else (nobs - 1) * groups / (groups - 1)) / (nobs - width)


def _repeated_rows(cov_type: str, freq: Array) -> Array:
    """Return the positions of the rows in use, each repeated `freq` times if their order counts."""
    if cov_type.lower().startswith(("hc", "cluster")):
        return np.flatnonzero(freq)
    if (freq != np.round(freq)).any():
        raise ValueError(f"cov_type={cov_type!r} needs freq_weights that are integers.")
    require_fits(freq.sum(), 1, "Repeating the rows", "Use cov_type='cluster'.")
    return np.arange(len(freq)).repeat(freq.astype(int))


def choose_sandwich(
    cov_type: Any, cov_kwds: Any, align: Callable[[Any, str], Array], freq: Array
) -> Sandwich | None:
    """Check the arguments of a fit, and return None for the model's own covariance."""
    kind = str(cov_type).lower()
    if kind in ("nonrobust", "eim"):
        if cov_kwds:
            raise ValueError("cov_kwds needs a robust cov_type, such as 'cluster' or 'HAC'.")
        return None
    if kind not in _KEYWORDS:
        raise ValueError(
            f"cov_type={cov_type!r} is not available; expected 'nonrobust', 'HC0' to 'HC3', "
            f"'cluster', 'HAC', 'hac-panel' or 'hac-groupsum'.{did_you_mean(kind, _KEYWORDS)}"
        )
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, not a {type(cov_kwds).__name__}.")
    keywords = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    if kind in ("hac", "hac-groupsum", "nw-groupsum") and "maxlags" in (cov_kwds or {}):
        keywords.setdefault("maxlags", None)
    known = (*_KEYWORDS[kind], "scaling_factor")
    for key in keywords.keys() - set(known):
        raise ValueError(
            f"cov_type={cov_type!r} has no option {key!r}; it takes {', '.join(known)}."
            f"{did_you_mean(key, known)}"
        )
    for key in [*_KEYWORDS[kind][:1], *["time"] * kind.endswith("groupsum")]:
        if key not in keywords:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{key!r}: ...}}.")
    for key in keywords.keys() & set(_BY_ROW):
        keywords[key] = _codes(keywords[key], key, align, freq > 0, kind.endswith("groupsum"))
    # statsmodels checks the options, fills in their defaults and describes them, on one column.
    rows = _repeated_rows(cov_type, freq)
    model = SimpleNamespace(score_obs=lambda _: np.ones((len(rows), 1)), hessian=lambda _: [[1.0]])
    trial = SimpleNamespace(model=model, params=None, use_t=False)
    repeated = {key: keywords[key][rows] for key in _BY_ROW if key in keywords}
    get_robustcov_results(trial, cov_type, use_self=True, **keywords | repeated)
    df, n_groups = (getattr(trial, name, None) for name in ("df_resid_inference", "n_groups"))
    return Sandwich(cov_type, keywords, trial.cov_kwds, df, n_groups)


def _codes(
    values: Any, key: str, align: Callable[[Any, str], Array], used: Array, gaps: bool
) -> Array:
    """Number the labels of groups or periods in their order, for the rows that the model kept."""
    what = f"cov_kwds[{key!r}]"
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]):
        labels = [align(column, what) for column in values]
    else:
        labels = list(align(values, what).reshape(len(used), -1).T)
    codes = np.zeros((len(used), len(labels)), dtype=int)
    for j, column in enumerate(labels):
        codes[used, j] = pd.factorize(column[used], sort=key == "time")[0]
    if (codes < 0).any():
        raise ValueError(f"{what} has missing values in rows that the model uses; fill them in.")
    if key == "groups" and not codes.any(axis=0).all():
        raise ValueError(f"{what} has only one group; expected at least two.")
    if key == "time" and gaps and len(labels) == 1:
        codes[used, 0] = _periods(labels[0][used], codes[used, 0])
    return codes[:, 0] if len(labels) == 1 else codes


def _periods(time: Array, ranks: Array) -> Array:
    """Return whole numbers as they are, so that a period with no rows still counts as a lag.

    As in statsmodels, numbers above twice the count of rows only name consecutive periods.
    """
    if infer_dtype(time) not in ("integer", "floating", "mixed-integer-float") or (time % 1).any():
        return ranks
    time = time.astype(np.int64) - min(int(time.min()), 0)
    if time.max() <= 2 * len(time):
        return time
    if len(np.unique(np.diff(np.unique(time)))) > 1:
        warn(
            "cov_kwds['time'] is unevenly spaced, but its values are too large to count periods, "
            "so they are taken as consecutive. To keep the gaps, number the periods from 0."
        )
    return ranks
