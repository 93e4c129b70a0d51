"""Tell a likelihood with no maximum from one whose maximum is on a distant bound.

In both, the weights of some rows vanish while Newton's step keeps its length, so the step's
curvature collapses beside the curvature at the start. There is no maximum if some direction
satisfies the constraints for ever and moves rows only towards limits that fit them. Those
directions form a cone with a face for each row, of which only the few that matter are gathered.
"""

import numpy as np
from scipy.linalg import solve_triangular

from .._polyhedron import Polyhedron
from .._utils.typing import Array
from ..qp._core import Minimiser, Step
from .family import FamilyDerivatives
from .hessian import HessianFactor
from .likelihood import Likelihood, valid_predictor
from .source import Observations, add

_COLLAPSED = 1e-8
# A row whose score has fallen by this factor no longer cares how much further it goes.
_SPENT = 1e-7


def is_drifting(step: Step, reference: HessianFactor) -> bool:
    at_start = reference.root.dot(step.move)
    return bool(step.whitened.dot(step.whitened) < _COLLAPSED * at_start.dot(at_start))


def endless_direction(
    likelihood: Likelihood, polyhedron: Polyhedron, reference: HessianFactor, params: Array
) -> Array | None:
    """Return a feasible direction in which the likelihood rises for ever, if there is one."""
    source, root, zero = likelihood.source, reference.root, np.zeros(len(params))
    state = likelihood.derivatives, likelihood.typical, params
    # The sum of the rows' free moves: its projection on the cone is zero only if the cone is idle.
    target = solve_triangular(root, source.reduce(_outward, add, *state)[0], trans="T")
    lb, ub = (np.where(np.isfinite(bound), 0.0, bound) for bound in (polyhedron.lb, polyhedron.ub))
    cone = Polyhedron(polyhedron.C, lb, ub)
    if (penalty := likelihood.penalty) is not None:
        cone = cone.stack(Polyhedron(penalty, penalty @ zero, penalty @ zero))
    for _ in range(200):
        step = Minimiser(cone).step(root, target, zero, reference.cond)
        if np.linalg.norm(step.whitened) <= 1e-7 * np.linalg.norm(target):
            return None
        largest, _, rows, sides = source.reduce(_opposed, _worst, *state, step.move)
        if not len(rows):
            return step.move if largest else None
        cone = cone.stack(Polyhedron(rows, 0 * sides, np.where(sides, np.inf, 0.0)))
    return None


def move_to_bound(
    step: Step,
    metric: HessianFactor,
    reference: HessianFactor,
    polyhedron: Polyhedron,
    params: Array,
) -> Array | None:
    """Extend the part of a step that moves only weightless rows, to the first bound it meets."""
    relative = solve_triangular(reference.root, metric.root.T, trans="T").T
    _, sizes, directions = np.linalg.svd(relative)
    flat = directions[sizes**2 < 1e3 * _COLLAPSED].T
    whitened = flat @ ((reference.root @ step.move) @ flat)
    drift = solve_triangular(reference.root, whitened)
    rows = polyhedron.take(polyhedron.restricts)
    length = np.linalg.norm(solve_triangular(reference.root, rows.C.T, trans="T"), axis=0)
    rate = rows.C @ drift
    moving = np.abs(rate) > 1e-6 * np.linalg.norm(whitened) * length
    ahead = np.where(rate > 0, rows.ub, rows.lb) - rows.C @ params
    reach = (ahead[moving] / rate[moving]).min(initial=np.inf)
    return reach * drift if 2 < reach < np.inf else None


@np.errstate(all="ignore")
def _free_sides(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> Array:
    """Return +1 or -1 for a row whose linear predictor can go that way for ever at no cost."""
    y, start = rows.endog, derivatives.start(rows.endog, typical)
    _, first_score, first_weight = derivatives.terms(y, start, None, False)
    sides = np.sign(first_score) * ((y <= derivatives.means[0]) | (y >= derivatives.means[1]))
    if not derivatives.canonical:
        # A bounded deviance, as of a Gaussian with the log link, levels out for any response.
        eta = valid_predictor(rows, derivatives, typical, params)
        _, score, weight = derivatives.terms(y, eta, None, False)
        spent = (weight < _SPENT * first_weight) & (score**2 < _SPENT * first_score**2)  # type: ignore[operator]
        sides = np.where(spent & (sides == 0), np.sign(eta - start), sides)
    return sides * np.isinf(np.where(sides > 0, derivatives.domain[1], derivatives.domain[0]))


def _outward(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> tuple[Array]:
    return (rows.design.rmatvec(_free_sides(rows, derivatives, typical, params)),)


_Opposed = tuple[float, Array, Array, Array]


def _opposed(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array, move: Array
) -> _Opposed:
    """Return the largest move, then how far the worst rows go the wrong way, and those rows."""
    sides, change = _free_sides(rows, derivatives, typical, params), rows.design.matvec(move)
    wrong = np.where(sides, -sides * change, np.abs(change))
    worst = np.flatnonzero(
        wrong > 1e-9 * (np.abs(rows.design.toarray()) @ np.abs(move)).max(initial=0.0)
    )
    worst = worst[np.argsort(-wrong[worst])[: 20 + 2 * len(move)]]
    signed = rows.design.take(worst).toarray() * np.where(sides[worst], sides[worst], 1.0)[:, None]
    return np.abs(change).max(initial=0.0), wrong[worst], signed, np.abs(sides[worst])


def _worst(first: _Opposed, second: _Opposed) -> _Opposed:
    largest = max(first[0], second[0])
    wrong, rows, sides = (np.concatenate(pair) for pair in zip(first[1:], second[1:]))
    kept = np.argsort(-wrong)[: 20 + 2 * rows.shape[1]]
    kept = kept[wrong[kept] > 1e-9 * largest]
    return largest, wrong[kept], rows[kept], sides[kept]
