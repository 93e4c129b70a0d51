"""Choose the weights of penalties by restricted maximum likelihood, without the constraints.

Each pass over the data gives a `LocalModel` of the criterion. The weights move to its minimum, and
the coefficients to match. Where both stay put, the model and the criterion have the same gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._fit import irls
from .._fit.estimate import Scale
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Expansion, Likelihood
from .._polyhedron import Polyhedron
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .coordinates import PenaltyCoordinates
from .laplace import LocalModel
from .penalty import Penalty, Smoothing, weighted_root

# How closely, in log(lam), a jump of the criterion is located.
_JUMP_TOLERANCE = 1e-1
# The tolerance of the fits on the way, which need only be a small part of a standard error out.
_ROUGH_FIT = 1e2
_MOST_PASSES = 50


class RemlWeights(NamedTuple):
    """The weights, the unconstrained estimate under them, and whether they settled."""

    lams: list[float]
    params: Array
    settled: bool


def reml_weights(
    likelihood: Likelihood,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    scale: Scale,
    fixed_information: bool,
) -> RemlWeights:
    """Fill in each weight that is None.

    With `fixed_information` the change of H is left out, as in penalised quasi-likelihood.
    """
    used = [j for j, lam in enumerate(given) if lam != 0 and roots[j].any()]
    roots = [roots[j] for j in used]
    free = np.array([given[j] is None for j in used])
    information = likelihood.expand_at_start(Curvature.GRAM).information
    assert information is not None
    basis = PenaltyCoordinates(roots, information)
    rho = np.log([given[j] or balanced for j, balanced in zip(used, basis.balanced)])

    def refitted(rho: Array, start: Array | None) -> Expansion:
        objective = Penalised(likelihood, weighted_root(roots, np.exp(rho).tolist()))
        rough = options._replace(tol=_ROUGH_FIT, trace=False)
        fit = irls.fit(objective, Polyhedron.whole_space(likelihood.width), rough, start)
        return Penalised(likelihood).expand(fit.params, Curvature.GRAM)

    def advanced(rho: Array, here: Expansion, step: Array) -> Expansion:
        """Take the model's step if that lowers the penalised deviance, or else refit."""

        def penalised_deviance(point: Expansion) -> float:
            penalties = [np.square(root @ point.params).sum() for root in roots]
            return point.deviance + np.exp(rho) @ penalties

        if not likelihood.limited:
            there = Penalised(likelihood).expand(here.params + step, Curvature.GRAM)
            if penalised_deviance(there) <= penalised_deviance(here):
                return there
        return refitted(rho, here.params)

    def result(rho: Array, params: Array, settled: bool) -> RemlWeights:
        chosen = dict(zip(used, np.exp(rho).tolist()))
        lams = [chosen.get(j, 0.0) if lam is None else lam for j, lam in enumerate(given)]
        return RemlWeights(lams, params, settled)

    here = refitted(rho, None)
    last_move = np.zeros(len(rho))
    damping = 1.0
    for _ in range(_MOST_PASSES):
        model = LocalModel(likelihood, basis, here, rho, scale)
        if not (likelihood.quadratic or fixed_information):
            model.let_information_vary()
        minimum = model.minimise(free)
        if minimum.settled or likelihood.quadratic:
            return result(minimum.rho, here.params + minimum.step, True)
        # The weights oscillate where the criterion jumps, as when a mean reaches the edge of its
        # range. Halving the moves then closes in on the jump.
        move = minimum.rho - rho
        if move @ last_move < -0.5 * last_move @ last_move:
            damping /= 2
        if damping < 1 and damping * np.abs(move).max() < _JUMP_TOLERANCE:
            return result(rho, here.params, True)
        rho = rho + damping * move
        last_move = move
        here = advanced(rho, here, damping * minimum.step)
    return result(rho, here.params, False)


def lightened(
    objective: Penalised,
    penalties: Sequence[Penalty],
    smoothing: Sequence[Smoothing],
    params: Array,
    scale: Scale,
) -> Penalised:
    """Return the objective for intervals, with each chosen weight at its lower limit.

    A weight that is too heavy hides the bias that it causes, so intervals that take it as known
    undercover. Each lighter penalty keeps its gradient at `params`, which so stays the estimate.
    """
    chosen = np.array([found.criterion.widens_intervals for found in smoothing])
    if objective.penalty is None or not chosen.any():
        return objective
    roots = [penalty.root for penalty in penalties]
    lams = np.array([found.lam for found in smoothing], dtype=float)
    with one_thread_pool():
        limits = _lower_limits(objective.likelihood, roots, lams, chosen, params, scale)
    shares = [np.full(len(root), low / lam) for root, lam, low in zip(roots, lams, limits) if lam]
    share = np.concatenate(shares)
    penalty = objective.penalty * np.sqrt(share)[:, None]
    return Penalised(objective.likelihood, penalty, (1 - 1 / share) * (penalty @ params))


def _lower_limits(
    likelihood: Likelihood,
    roots: Sequence[Array],
    lams: Array,
    chosen: Array,
    params: Array,
    scale: Scale,
) -> Array:
    """Return each chosen weight's one-sided 95% lower limit, or the weight if that is less.

    The criterion is that of the expansion at `params`, and the other weights stay at their best.
    """
    limits = lams.copy()
    used = [j for j, lam in enumerate(lams) if lam > 0 and roots[j].any()]
    free = chosen[used]
    if not free.any():
        return limits
    here = likelihood.expand(params, Curvature.GRAM)
    assert here.information is not None
    basis = PenaltyCoordinates([roots[j] for j in used], here.information)
    model = LocalModel(likelihood, basis, here, np.log(lams[used]), scale)
    best = model.minimise(free).rho
    for position in np.flatnonzero(free).tolist():
        j = used[position]
        limits[j] = min(lams[j], np.exp(model.lower_limit(best, position)))
    return limits
