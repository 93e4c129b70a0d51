"""Sandwich covariances by passes over Dask partitions: by row, or by one column of clusters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._inference.approximation import Approximation
from .._inference.robust.meat import Meat, Squares, WhitenedScores
from .._inference.sandwich import BY_ROW_KINDS, Sandwich, checked_keywords, choose_sandwich
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._likelihoods.glm.model import ConstrainedGLM
from .._likelihoods.glm.rows import RowModel
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import UnitScores
from .._utils.limits import require_fits
from .._utils.typing import Array
from .passes import Job
from .source import DaskSource

_GROUPS = "cov_kwds['groups']"

_Scores = Callable[[ConstrainedGLM, RowModel, Array], UnitScores]


@dataclass(frozen=True, eq=False)
class DaskSandwich(Sandwich):
    """A `Sandwich` whose scores stay in their partitions. A cluster may lie in several."""

    source: DaskSource = field(kw_only=True)

    def meat(
        self,
        objective: Penalised,
        params: Array,
        normal: Approximation,
        constrained: Array,
        names: Sequence[str],
    ) -> Meat:
        likelihood = objective.likelihood
        assert isinstance(likelihood, GLMLikelihood | AbsorbedLikelihood)
        state = (self.source.unit_scores, likelihood.row_model, params, normal.factor)
        if self.clusters is None:
            squares = self.source.run(Job(_row_squares, Squares.plus, (*state, constrained)))
        else:
            totals = self.source.run(Job(_cluster_totals, _added, state, takes_groups=True))
            squares = Squares.of(totals.to_numpy(), constrained)
        return self.combined(
            [squares], likelihood.nobs, likelihood.df_eliminated, constrained.shape[1]
        )


def dask_keywords(cov_type: object, cov_kwds: object) -> dict[str, Any] | None:
    """Check the arguments of a fit, and return None for the model's own covariance."""
    kind = str(cov_type).lower()
    if kind == "cluster-jk" or kind.startswith(("hac", "nw-")):
        reason = "refits the model for each cluster" if kind == "cluster-jk" else "pairs up rows"
        raise NotImplementedError(
            f"cov_type={cov_type!r} is not available on Dask collections, since it {reason} across "
            "partitions. Use 'HC0' or 'cluster', or ConstrainedGLM on data in memory."
        )
    keywords = checked_keywords(cov_type, cov_kwds)
    groups = None if keywords is None else keywords.get("groups")
    if isinstance(groups, list | tuple) or getattr(groups, "ndim", 1) > 1:
        raise NotImplementedError(
            f"On Dask collections {_GROUPS} must be one column, a Series or an array. For two-way "
            "clusters use ConstrainedGLM on data in memory."
        )
    return keywords


def dask_sandwich(cov_type: str, keywords: dict[str, Any], source: DaskSource) -> DaskSandwich:
    """Return the sandwich for checked `keywords`; counting its clusters takes a pass."""
    units = 2
    if cov_type.lower() not in BY_ROW_KINDS:
        units = len(source.run(Job(_cluster_labels, _united, takes_groups=True)))
        require_fits(units, source.width, "The clusters' scores", "Use fewer, larger clusters.")
        keywords = keywords | {"groups": np.arange(units)}
    # One row for each unit is enough to check and describe the options.
    plain = choose_sandwich(cov_type, keywords, lambda values, _: values, np.ones(units))
    assert plain is not None
    return DaskSandwich(**vars(plain), source=source)


def _row_squares(
    model: ConstrainedGLM,
    scores_of: _Scores,
    row_model: RowModel,
    params: Array,
    factor: Array,
    constrained: Array,
) -> Squares:
    units = scores_of(model, row_model, params)
    return WhitenedScores(units, factor, constrained).by_row()


def _cluster_labels(model: ConstrainedGLM, groups: Array) -> pd.Index:
    labels = pd.Index(groups[model.freq_weights > 0])
    if labels.hasnans:
        raise ValueError(f"{_GROUPS} has missing values in rows that the model uses; fill them in.")
    return labels.unique()


def _united(first: pd.Index, second: pd.Index) -> pd.Index:
    return first.append(second).unique()


def _cluster_totals(
    model: ConstrainedGLM,
    groups: Array,
    scores_of: _Scores,
    row_model: RowModel,
    params: Array,
    factor: Array,
) -> pd.DataFrame:
    used = model.freq_weights > 0
    design, scores, frequency = scores_of(model, row_model, params)
    codes, labels = pd.factorize(groups[used])
    design = design if used.all() else design.take(used)
    totals = design.group_sums((scores * frequency)[used], codes, len(labels))
    return pd.DataFrame(totals @ factor, labels)


def _added(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(level=0, sort=False).sum()
