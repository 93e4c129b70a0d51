"""The choice of a robust covariance: statsmodels' estimators, and the cluster jackknife."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from statsmodels.base.covtype import get_robustcov_results

from .._likelihoods.penalised import Penalised
from .._utils.errors import did_you_mean, warn
from .._utils.limits import require_fits
from .._utils.typing import Array
from .approximation import Approximation
from .robust.jackknife import jackknife_moves
from .robust.meat import Meat, Squares, WhitenedScores

BY_ROW_KINDS = ("hc0", "hc1", "hc2", "hc3")
_JACKKNIFE = "cluster-jk"
_CLUSTERED_KINDS = ("cluster", _JACKKNIFE)
_PANEL_KINDS = ("hac-panel", "nw-panel")
_GROUPSUM_KINDS = ("hac-groupsum", "nw-groupsum")
# Other packages' names for small-sample corrections by cluster, whose job the jackknife does.
_JACKKNIFE_NAMES = ("cr2", "cr3", "crv2", "crv3", "cv2", "cv3", "cluster-crv3", "jackknife")

_LAG_KEYWORDS = ("maxlags", "kernel", "weights_func", "use_correction")
_PANEL_KEYWORDS = (*_LAG_KEYWORDS, "groups", "time", "df_correction")
# Each estimator's keywords, of which the first is required.
_KEYWORDS = {
    **dict.fromkeys(BY_ROW_KINDS, ()),
    **dict.fromkeys(_CLUSTERED_KINDS, ("groups", "use_correction", "df_correction")),
    "hac": _LAG_KEYWORDS,
    **dict.fromkeys(_PANEL_KINDS + _GROUPSUM_KINDS, _PANEL_KEYWORDS),
}
_ROW_KEYWORDS = ("groups", "time")
# With fewer clusters than these, intervals tend to be too narrow.
_FEWEST_CLUSTERS = 30
_FEWEST_JACKKNIFE_CLUSTERS = 6

# From the values of a keyword and its name: those of the model's rows.
Align = Callable[[Any, str], Array]


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A choice of estimator. Saved results hold these fields.

    Attributes
    ----------
    keywords, described : dict
        The user's `cov_kwds` with labels numbered, and statsmodels' account of them.
    df : float or None
        What replaces the residual degrees of freedom.
    n_groups : int, pair of int or None
        As in statsmodels.
    """

    cov_type: str
    keywords: dict[str, Any]
    described: dict[str, Any]
    df: float | None = None
    n_groups: int | tuple[int, int] | None = None

    needs_residuals = True

    @property
    def kind(self) -> str:
        return self.cov_type.lower()

    @property
    def has_lags(self) -> bool:
        return self.kind not in BY_ROW_KINDS + _CLUSTERED_KINDS

    @property
    def wants_t(self) -> bool:
        """Whether Student's t is the default."""
        return self.kind == _JACKKNIFE

    @property
    def clusters(self) -> int | None:
        """The number of clusters; of two ways, the smaller."""
        if self.kind not in _CLUSTERED_KINDS or self.n_groups is None:
            return None
        return int(np.min(self.n_groups))

    def few_clusters(self) -> list[str]:
        """Return a warning if the clusters are too few for this estimator."""
        fewest = _FEWEST_JACKKNIFE_CLUSTERS if self.kind == _JACKKNIFE else _FEWEST_CLUSTERS
        if self.clusters is None or self.clusters >= fewest:
            return []
        return [
            f"There are only {self.clusters} clusters, and with fewer than {fewest} intervals and "
            "tests tend to be too confident. cov_type='cluster-jk' holds its level from "
            f"{_FEWEST_JACKKNIFE_CLUSTERS} clusters up, for one-way clusters in memory."
        ]

    def without_rows(self) -> Sandwich:
        described = {key: x for key, x in self.described.items() if key not in _ROW_KEYWORDS}
        return Sandwich(self.cov_type, {}, described, self.df, self.n_groups)

    def meat(
        self,
        objective: Penalised,
        params: Array,
        normal: Approximation,
        constrained: Array,
        names: Sequence[str],
    ) -> Meat:
        """Return the covariance of the total score times ``normal.factor``, at `params`.

        The orthonormal columns `constrained` are the directions in which its units are counted.
        """
        directions = constrained.shape[1]
        if self.kind == _JACKKNIFE:
            moves = jackknife_moves(objective, params, normal, self.keywords["groups"], names)
            squares = Squares.of(moves - moves.mean(axis=0), constrained)
            correction = 1 - 1 / len(moves) if self.described["use_correction"] else 1.0
            return self._scaled(Meat(squares.matrix * correction, squares.wishart_df(directions)))
        units = objective.likelihood.unit_scores(params)
        scores = WhitenedScores(units, normal.factor, constrained)
        nobs = units.frequency.sum()
        eliminated = objective.likelihood.df_eliminated
        if self.has_lags:
            return self._scaled(self._lagged(scores, units.frequency, eliminated, directions))
        if self.kind in BY_ROW_KINDS:
            return self.combined([scores.by_row()], nobs, eliminated, directions)
        ways = list(self.keywords["groups"].reshape(len(units.frequency), -1).T)
        if len(ways) == 2:
            ways.append(pd.factorize(ways[0] * len(units.frequency) + ways[1])[0])
        return self.combined(list(map(scores.by_cluster, ways)), nobs, eliminated, directions)

    def combined(
        self, ways: Sequence[Squares], nobs: float, eliminated: float, directions: int
    ) -> Meat:
        """Return the meat of rows, of clusters, or of two ways of clustering and their crossing."""
        corrects = self.kind == "cluster" and self.described["use_correction"]
        width = len(ways[0].matrix)
        fitted = width + eliminated
        matrix = np.zeros((width, width))
        for sign, squares in zip((1, 1, -1), ways):
            correction = _cluster_correction(nobs, fitted, squares.units) if corrects else 1.0
            matrix += sign * correction * squares.matrix
        return self._scaled(Meat(matrix, min(way.wishart_df(directions) for way in ways)))

    def _scaled(self, meat: Meat) -> Meat:
        return meat._replace(matrix=meat.matrix * self.keywords.get("scaling_factor", 1.0))

    def _lagged(
        self, scores: WhitenedScores, frequency: Array, eliminated: float, directions: int
    ) -> Meat:
        rows = _rows_in_use(self.cov_type, frequency)
        periods = (
            self.keywords["time"][rows] if self.kind in _GROUPSUM_KINDS else np.arange(len(rows))
        )
        panels = np.zeros(periods.max() + 1, dtype=int)
        if self.kind not in _PANEL_KINDS:
            groups = len(np.unique(periods))
        else:
            if "groups" in self.keywords:
                starts = np.diff(self.keywords["groups"][rows]) != 0
            else:
                starts = np.diff(self.keywords["time"][rows]) < 0
            panels[1:] = np.cumsum(starts)
            groups = panels[-1] + 1
        lags = self.described["maxlags"]
        if lags is None:  # statsmodels' default
            lags = int(4 * (len(panels) / 100) ** (2 / 9))
        kernel = np.asarray(self.described["weights_func"](lags))
        squares = scores.by_period(rows, periods, kernel, panels)

        rule = self.described["use_correction"]
        width = len(squares.matrix) + eliminated
        correction = 1.0
        if rule == "hac" or (rule and self.kind == "hac"):
            correction = len(rows) / (len(rows) - width) if len(rows) > width else nan
        elif rule in ("c", "clu", "cluster"):
            correction = _cluster_correction(len(rows), width, groups)
        # A lag window's equivalent degrees of freedom are the periods over its sum of squares.
        window = 2 * kernel @ kernel - kernel[0] ** 2
        return Meat(squares.matrix * correction, squares.wishart_df(directions) / window)


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenSandwich(Sandwich):
    """A robust covariance V made elsewhere, for a likelihood with information ``root.T @ root``.

    `whitened` is ``root @ V @ root.T``. The effective number of units is unknown, so V is used for
    one contrast at a time.
    """

    root: Array
    whitened: Array

    needs_residuals = False

    @property
    def clusters(self) -> int | None:
        return None if self.n_groups is None else int(np.min(self.n_groups))

    def without_rows(self) -> Sandwich:
        return self

    def meat(
        self,
        objective: Penalised,
        params: Array,
        normal: Approximation,
        constrained: Array,
        names: Sequence[str],
    ) -> Meat:
        directions = self.root @ normal.factor
        return Meat(directions.T @ self.whitened @ directions, nan)


def _cluster_correction(nobs: float, width: float, groups: float) -> float:
    """Return statsmodels' factor for a small sample."""
    if nobs <= width or groups < 2:
        return nan
    return (nobs - 1) / (nobs - width) * groups / (groups - 1)


def _rows_in_use(cov_type: str, frequency: Array) -> Array:
    """Return the rows' positions, each repeated by its frequency if their order counts."""
    if cov_type.lower() in BY_ROW_KINDS + _CLUSTERED_KINDS:
        return np.flatnonzero(frequency)
    if (frequency != np.round(frequency)).any():
        raise ValueError(f"cov_type={cov_type!r} needs freq_weights that are integers.")
    require_fits(frequency.sum(), 1, "Repeating the rows", "Use cov_type='cluster'.")
    return np.arange(len(frequency)).repeat(frequency.astype(int))


def checked_keywords(cov_type: object, cov_kwds: object) -> dict[str, Any] | None:
    """Check the names in the arguments of a fit, and return None for the model's own covariance."""
    kind = str(cov_type).lower()
    if kind in ("nonrobust", "eim"):
        if cov_kwds:
            raise ValueError("cov_kwds needs a robust cov_type, such as 'cluster' or 'HAC'.")
        return None
    if kind not in _KEYWORDS:
        hint = did_you_mean(kind, _KEYWORDS)
        if kind in _JACKKNIFE_NAMES:
            hint = " For few clusters use 'cluster-jk', the jackknife, which is akin to CR3."
        raise ValueError(
            f"cov_type={cov_type!r} is not available; expected 'nonrobust', 'HC0' to 'HC3', "
            f"'cluster', 'cluster-jk', 'HAC', 'hac-panel' or 'hac-groupsum'.{hint}"
        )
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not a {type(cov_kwds).__name__}.")
    keywords = {key: value for key, value in given.items() if value is not None}
    if kind in ("hac", *_GROUPSUM_KINDS) and "maxlags" in given:
        keywords.setdefault("maxlags", None)
    known = (*_KEYWORDS[kind], "scaling_factor")
    for key in keywords:
        if key not in known:
            raise ValueError(
                f"cov_type={cov_type!r} has no option {key!r}; it takes {', '.join(known)}."
                f"{did_you_mean(key, known)}"
            )
    required = ("maxlags", "time") if kind in _GROUPSUM_KINDS else _KEYWORDS[kind][:1]
    for key in required:
        if key not in keywords:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{key!r}: ...}}.")
    return keywords


def choose_sandwich(
    cov_type: Any, cov_kwds: object, align: Align, frequency: Array, corrected: bool = True
) -> Sandwich | None:
    """Check the arguments of a fit, and return None for the model's own covariance.

    `corrected` is the default of ``use_correction`` under ``cov_type="cluster"``.
    """
    keywords = checked_keywords(cov_type, cov_kwds)
    if keywords is None:
        return None
    kind = cov_type.lower()
    if kind == "cluster" and not corrected:
        keywords.setdefault("use_correction", False)
    used = frequency > 0
    for key in keywords.keys() & set(_ROW_KEYWORDS):
        keywords[key] = _codes(keywords[key], key, align, used, keep_gaps=kind in _GROUPSUM_KINDS)
    if kind == _JACKKNIFE and keywords["groups"].ndim > 1:
        raise ValueError(
            "cov_type='cluster-jk' leaves out one cluster at a time, so it takes one column of "
            "groups. For two ways use cov_type='cluster'."
        )

    # statsmodels checks the options, fills in their defaults and describes them, on one column.
    rows = _rows_in_use(cov_type, frequency)
    model = SimpleNamespace(score_obs=lambda _: np.ones((len(rows), 1)), hessian=lambda _: [[1.0]])
    trial = SimpleNamespace(model=model, params=None, use_t=False)
    in_use = {key: keywords[key][rows] for key in _ROW_KEYWORDS if key in keywords}
    theirs = "cluster" if kind == _JACKKNIFE else cov_type
    get_robustcov_results(trial, theirs, use_self=True, **keywords | in_use)
    df = getattr(trial, "df_resid_inference", None)
    sandwich = Sandwich(cov_type, keywords, trial.cov_kwds, df, getattr(trial, "n_groups", None))
    if kind != _JACKKNIFE:
        return sandwich
    description = "Standard Errors are from the delete-one-cluster jackknife (cluster-jk)"
    return replace(
        sandwich,
        keywords=keywords | {"groups": np.where(used, keywords["groups"], -1)},
        described=sandwich.described | {"description": description},
    )


def _lists_columns(items: Sequence[Any], count: int) -> bool:
    """Tell a list of columns, or of two ways' names, from a label for each of `count` rows."""
    are_names = len(items) == 2 < count and all(isinstance(item, str) for item in items)
    return are_names or (len(items) > 0 and np.ndim(items[0]) > 0)


def _codes(values: object, key: str, align: Align, used: Array, keep_gaps: bool) -> Array:
    """Number the labels of groups or periods in their order, for the rows that the model kept."""
    what = f"cov_kwds[{key!r}]"
    if isinstance(values, list | tuple) and _lists_columns(values, len(used)):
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
    if key == "time" and keep_gaps and len(labels) == 1:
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
