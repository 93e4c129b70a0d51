"""The delete-one-cluster jackknife (MacKinnon, Nielsen and Webb 2023), for any likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from math import sqrt

import numpy as np
from scipy.linalg import solve_triangular

from ..._fit import irls
from ..._fit.estimate import separated_coefficients
from ..._likelihoods.penalised import Penalised
from ..._likelihoods.protocol import Curvature, Expansion, Likelihood
from ..._polyhedron import Polyhedron
from ..._utils.errors import listing, warn
from ..._utils.progress import progress
from ..._utils.typing import Array
from ..approximation import Approximation
from ..functionals import row_lengths

# Newton's first step errs by its own square, so only the clusters with the longest are refitted.
_MOST_REFITS = 200
# A direction with less than this share of its information left is not identified.
_LEAST_INFORMATION = 1e-7
# A coefficient is lost if this share of its standard error lies in such a direction.
_LOST_SHARE = 1e-3
# The whitened score at an optimum, over the root of the deviance, is shorter than this.
_AT_OPTIMUM = 1e-5


def jackknife_moves(
    objective: Penalised, params: Array, normal: Approximation, groups: Array, names: Sequence[str]
) -> Array:
    """Return the change in the estimate when each cluster is left out, one a row.

    `normal` has the inverse information at `params` for its covariance, and the changes are in its
    whitened coordinates. `groups` numbers the rows' clusters from 0, with -1 for a row not in use.
    """
    likelihood = objective.likelihood
    factor = normal.factor
    order = np.argsort(groups, kind="stable")
    clusters = np.split(order, np.searchsorted(groups[order], np.arange(groups.max() + 1)))[1:]
    whole = likelihood.expand(params, Curvature.GRAM, observed=True)
    additive = likelihood.adds_over(groups)
    moves = np.empty((len(clusters), factor.shape[1]))
    lost = np.zeros(len(params), dtype=bool)
    penalised = objective.expand(params, Curvature.NONE)
    score = penalised.score @ factor
    with progress(len(clusters), "Leaving out each cluster", "cluster") as bar:
        for cluster, rows in enumerate(clusters):
            own_score, own_information = _share_of(likelihood, whole, rows, len(groups), additive)
            shares, directions = np.linalg.eigh(factor.T @ own_information @ factor)
            kept = 1 - shares > _LEAST_INFORMATION
            lost |= row_lengths(factor @ directions[:, ~kept]) > _LOST_SHARE * row_lengths(factor)
            step = (score - own_score @ factor) @ directions[:, kept] / (1 - shares[kept])
            moves[cluster] = directions[:, kept] @ step - score
            bar.update()

    # Away from an optimum, as where there is no unconstrained estimate, refits would not return.
    at_optimum = np.linalg.norm(score) <= _AT_OPTIMUM * sqrt(penalised.deviance + 1)
    if at_optimum and not likelihood.quadratic:
        fixed = normal.fixed_basis.T * normal.units
        equalities = Polyhedron(fixed, fixed @ params, fixed @ params)
        Q, R = np.linalg.qr(factor * normal.units[:, None])
        refitted = np.argsort(-row_lengths(moves))[:_MOST_REFITS]
        with progress(len(refitted), "Refitting without each cluster", "fit") as bar:
            for cluster in refitted:
                rest = likelihood.subset(np.flatnonzero(groups != cluster))
                fit = irls.fit(objective.on(rest), equalities, start=params)
                lost |= separated_coefficients(fit)
                moves[cluster] = solve_triangular(R, ((fit.params - params) * normal.units) @ Q)
                bar.update()
    if lost.any():
        warn(
            "With one cluster left out, these coefficients have no finite estimate: "
            f"{listing(list(compress(names, lost)), 8)}. The jackknife cannot give "
            "their uncertainty, so do not rely on it. Merge levels that lie in a single cluster, "
            "or have all their events in one."
        )
    return moves


def _share_of(
    likelihood: Likelihood, whole: Expansion, rows: Array, count: int, additive: bool
) -> tuple[Array, Array]:
    """Return the score and the information that are lost with some of `count` rows."""
    if additive:
        own = likelihood.subset(rows).expand(whole.params, Curvature.GRAM, observed=True)
        assert own.information is not None
        return own.score, own.information
    others = np.delete(np.arange(count), rows)
    rest = likelihood.subset(others).expand(whole.params, Curvature.GRAM, observed=True)
    assert whole.information is not None and rest.information is not None
    return whole.score - rest.score, whole.information - rest.information
