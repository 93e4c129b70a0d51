"""Directions in which the likelihood rises for ever.

Such a direction satisfies the constraints for ever, and moves rows only towards limits that fit
them. These form a cone with a face for each row, of which only the few that matter are gathered.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._likelihoods.glm.family import FamilyDerivatives
from .._likelihoods.glm.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, condition, near_null_space, triangular_factor
from .._utils.typing import Array
from ..qp._core import Minimiser
from .hessian import Identification
from .likelihood import valid_predictor

# A row whose squared score and weight have fallen by this factor has reached its limit.
_SPENT = 1e-7
# A row moves if it changes by this share of the largest change.
_MOVES = 1e-9
# How far the linear predictor of an empty level is moved: the least of these that cuts its score
# to the share below.
_LENGTHS, _LEFT = np.array([4.0, 8, 16, 24, 32]), 1e-10


class _State(NamedTuple):
    """What tells, for each row, which way it is free to go."""

    derivatives: FamilyDerivatives
    typical: float


def separation_direction(
    identification: Identification,
    polyhedron: Polyhedron,
    params: Array,
    basis: Array | None = None,
) -> Array | None:
    """Return a direction of separation, among the combinations of `basis` if that is given."""
    likelihood, (root, _, cond) = identification.likelihood, identification.reference
    source, state = likelihood.source, (_State(likelihood.derivatives, likelihood.typical), params)

    def within(rows: Array) -> Array:
        if basis is None:
            return rows
        product = rows @ basis
        return product * (np.abs(product) > _MOVES * (np.abs(rows) @ np.abs(basis)))

    if basis is not None:
        root = triangular_factor(root @ basis)
        cond = condition(root, np.linalg.norm(root, axis=0))
    # The regression of the rows' free moves: its projection is zero only if the cone is idle.
    target = solve_triangular(root, within(source.reduce(_outward, add, *state)[0]), trans="T")
    lb, ub = (np.where(np.isfinite(bound), 0.0, bound) for bound in (polyhedron.lb, polyhedron.ub))
    cone, zero = Polyhedron(within(polyhedron.C), lb, ub), np.zeros(len(root))
    if (penalty := likelihood.penalty) is not None:
        cone = cone.stack(Polyhedron(within(penalty), *np.zeros((2, len(penalty)))))
    for _ in range(200):
        step = Minimiser(cone).step(root, target, zero, cond)
        move = step.move if basis is None else basis @ step.move
        length, blur = np.linalg.norm(step.whitened), 4 * EPS * identification.scale @ np.abs(move)
        if length <= 1e-7 * np.linalg.norm(target) + blur:
            return None
        largest, wrong, rows, sides = source.reduce(_opposed, _worst, *state, move)
        real = wrong > (_MOVES + blur / length) * largest
        if not real.any():
            return move if largest else None
        rows, sides = within(rows[real]), sides[real]
        cone = cone.stack(Polyhedron(rows, 0 * sides, np.where(sides, np.inf, 0.0)))
    return None


def empty_level_move(
    identification: Identification, polyhedron: Polyhedron, params: Array
) -> Array | None:
    """Return a move that takes levels with no events, or only events, to their limit.

    In any coding, such a move leaves all the other responses' rows as they are. It is therefore
    in the null space of their Gram matrix, which is small, and usually empty.
    """
    likelihood, scale = identification.likelihood, identification.scale
    state = _State(likelihood.derivatives, likelihood.typical), params
    total = np.zeros(len(params))
    for side in likelihood.source.reduce(_sides_present, np.union1d, *state):
        gram = likelihood.source.reduce(_gram_of_others, operator.add, *state, side)
        if likelihood.penalty is not None:
            gram = gram + likelihood.penalty_gram
        basis = near_null_space(gram / scale / scale[:, None]) / scale[:, None]
        if basis.shape[1] > identification.null.shape[1]:
            found = separation_direction(identification, polyhedron, params, basis)
            total += 0.0 if found is None else found
    if not total.any():
        return None
    scores = likelihood.source.reduce(_scores_along, operator.add, *state, total)
    enough = scores[1:] <= _LEFT * scores[0]
    return total * _LENGTHS[enough.argmax()] if enough.any() and scores[0] else None


@np.errstate(all="ignore")
def _free_sides(rows: Observations, state: _State, params: Array) -> tuple[Array, Array]:
    """Return +1 or -1 for a row that can go that way for ever at no cost, and its first weight."""
    derivatives, typical = state
    y, start = rows.endog, derivatives.start(rows.endog, typical)
    _, first_score, first_weight = derivatives.terms(y, start, None, False)
    first_weight = np.ones(len(y)) if first_weight is None else first_weight
    sides = np.sign(first_score) * ((y <= derivatives.means[0]) | (y >= derivatives.means[1]))
    if not derivatives.canonical:
        # A bounded deviance, as of a Gaussian with the log link, levels out for any response.
        eta = valid_predictor(rows, derivatives, typical, params)
        _, score, weight = derivatives.terms(y, eta, None, False)
        assert weight is not None
        spent = (weight < _SPENT * first_weight) & (score**2 < _SPENT * first_score**2)
        sides = np.where(spent & (sides == 0), np.sign(eta - start), sides)
    endless = np.isinf(np.where(sides > 0, derivatives.domain[1], derivatives.domain[0]))
    return sides * endless, first_weight if rows.prior is None else first_weight * rows.prior


def _sides_present(rows: Observations, state: _State, params: Array) -> Array:
    sides = _free_sides(rows, state, params)[0]
    return np.array([side for side in (-1, 1) if (sides == side).any()], dtype=int)


def _gram_of_others(rows: Observations, state: _State, params: Array, side: int) -> Array:
    sides, weight = _free_sides(rows, state, params)
    return rows.design.take(sides != side).gram(weight[sides != side])


def _outward(rows: Observations, state: _State, params: Array) -> tuple[Array]:
    return (rows.design.rmatvec(np.multiply(*_free_sides(rows, state, params))),)


@np.errstate(all="ignore")
def _scores_along(rows: Observations, state: _State, params: Array, move: Array) -> Array:
    """Sum the scores of the rows that move, here and at each of the lengths."""
    change = rows.design.matvec(move)
    moving = np.abs(change) > 1e-6
    y, eta, change = rows.endog[moving], rows.predictor(params)[moving], change[moving]
    scores = (state.derivatives.terms(y, eta + t * change, None, False)[1] for t in (0, *_LENGTHS))
    return np.array([np.abs(score).sum() for score in scores])


_Opposed = tuple[float, Array, Array, Array]


def _opposed(rows: Observations, state: _State, params: Array, move: Array) -> _Opposed:
    """Return the largest change, then how far the worst rows go the wrong way, and those rows."""
    sides, change = _free_sides(rows, state, params)[0], rows.design.matvec(move)
    wrong = np.where(sides, -sides * change, np.abs(change))
    largest = np.abs(change).max(initial=0.0)
    worst = np.flatnonzero(wrong > _MOVES * largest)
    worst = worst[np.argsort(-wrong[worst])[: 20 + 2 * len(move)]]
    signed = rows.design.take(worst).toarray() * np.where(sides[worst], sides[worst], 1.0)[:, None]
    return largest, wrong[worst], signed, np.abs(sides[worst])


def _worst(first: _Opposed, second: _Opposed) -> _Opposed:
    wrong, rows, sides = (np.concatenate(pair) for pair in zip(first[1:], second[1:]))
    kept = np.argsort(-wrong)[: 20 + 2 * rows.shape[1]]
    return max(first[0], second[0]), wrong[kept], rows[kept], sides[kept]
