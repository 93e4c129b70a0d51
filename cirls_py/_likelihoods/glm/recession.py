"""Which of a GLM's rows can go to infinity at no cost: those whose response is at an end."""

import operator

import numpy as np

from ..._utils.typing import Array
from ..protocol import RecessionRows, most_violated
from .derivatives import total
from .rows import RowModel
from .source import Observations, Source

# A row whose squared score and weight have both fallen by this factor has reached its limit.
_FALL_AT_LIMIT = 1e-7
# The linear predictor of an empty level is moved by the least of these distances that leaves it
# the share of its score below.
_DISTANCES = np.array([4.0, 8, 16, 24, 32])
_SCORE_LEFT = 1e-10
# The least change in the linear predictor of a row that belongs to such a level.
_IN_LEVEL = 1e-6
# A row that has less than the first share of its starting weight keeps the second, so that the
# information stays regular.
_VANISHED_WEIGHT = 1e-8
_KEPT_WEIGHT = 1e-3
# One fit is much closer to a response than another by this ratio: 3.4 on the log or logit scale.
_MUCH_CLOSER = 30.0
# A fit this close, beside a usual response, is as close as any.
_CLOSEST = 1e-6


@np.errstate(all="ignore")
def free_sides(rows: Observations, model: RowModel, params: Array) -> Array:
    """Return +1 or -1 for a row whose predictor can go that way for ever at no cost, or else 0."""
    derivatives = model.derivatives
    y = rows.endog
    start = model.start(y)
    first = derivatives.expected(y, start)
    least, greatest = derivatives.means
    sides = np.where((y <= least) | (y >= greatest), np.sign(first.score), 0.0)
    if not derivatives.canonical:
        # A bounded deviance, as of a Gaussian with the log link, levels out for any response.
        eta = model.predictor(rows, params)
        now = derivatives.expected(y, eta)
        level = now.weight < _FALL_AT_LIMIT * first.weight
        level &= now.score**2 < _FALL_AT_LIMIT * first.score**2
        sides = np.where(level & (sides == 0), np.sign(eta - start), sides)
    low, high = derivatives.domain
    return np.where(np.isinf(np.where(sides > 0, high, low)), sides, 0.0)


def free_total(rows: Observations, model: RowModel, params: Array) -> Array:
    """Return the sum of the one-sided rows, each with its starting weight."""
    weight = rows.weighted(model.starting_weight(rows.endog))
    return rows.design.rmatvec(free_sides(rows, model, params) * weight)


def violated_rows(rows: Observations, model: RowModel, params: Array, move: Array) -> RecessionRows:
    sides = free_sides(rows, model, params)
    change = rows.design.matvec(move)
    violation = np.where(sides != 0, -sides * change, np.abs(change))
    largest = np.abs(change).max(initial=0.0)
    worst = most_violated(violation, largest, len(move))
    one_sided = sides[worst] != 0
    signs = np.where(one_sided, sides[worst], 1.0)
    normals = rows.design.take(worst).toarray() * signs[:, None]
    return RecessionRows(largest, violation[worst], normals, one_sided)


def most_violated_of(first: RecessionRows, second: RecessionRows) -> RecessionRows:
    violation = np.concatenate([first.violation, second.violation])
    normals = np.concatenate([first.rows, second.rows])
    one_sided = np.concatenate([first.one_sided, second.one_sided])
    largest = max(first.largest, second.largest)
    kept = most_violated(violation, largest, normals.shape[1])
    return RecessionRows(largest, violation[kept], normals[kept], one_sided[kept])


def empty_level_information(source: Source, model: RowModel, params: Array) -> list[Array]:
    """Return, for each side to which some rows are free, the information of all the other rows.

    In any coding, moving a level with no events, or only events, leaves those rows as they are.
    """
    sides = source.reduce(_sides_present, np.union1d, model, params)
    return [source.reduce(_information_of_others, operator.add, model, params, s) for s in sides]


def distance_to_limit(source: Source, model: RowModel, params: Array, move: Array) -> float | None:
    here, *further = source.reduce(_scores_along, operator.add, model, params, move)
    for distance, score in zip(_DISTANCES, further):
        if here and score <= _SCORE_LEFT * here:
            return distance
    return None


def keep_some_weight(model: RowModel, y: Array, eta: Array, weight: Array) -> Array:
    starting = model.starting_weight(y)
    return np.where(np.abs(weight) < _VANISHED_WEIGHT * starting, _KEPT_WEIGHT * starting, weight)


@np.errstate(all="ignore")
def count_at_limit(
    rows: Observations, model: RowModel, params: Array, within: float, other: Array | None
) -> float:
    ends = model.derivatives.means
    response = np.clip(rows.endog, *ends)
    gap = np.abs(model.mean(rows, params) - response) / model.typical
    at_limit = np.isin(response, ends) & (gap < within)
    if other is not None:
        other_gap = np.abs(model.mean(rows, other) - response) / model.typical
        at_limit &= other_gap > np.maximum(_MUCH_CLOSER * gap, _CLOSEST)
    return total(at_limit.astype(float), rows.frequency)


def _sides_present(rows: Observations, model: RowModel, params: Array) -> Array:
    sides = free_sides(rows, model, params)
    return np.array([side for side in (-1, 1) if (sides == side).any()], dtype=int)


def _information_of_others(rows: Observations, model: RowModel, params: Array, side: int) -> Array:
    others = rows.take(free_sides(rows, model, params) != side)
    return others.design.gram(others.weighted(model.starting_weight(others.endog)))


@np.errstate(all="ignore")
def _scores_along(rows: Observations, model: RowModel, params: Array, move: Array) -> Array:
    """Sum the sizes of the scores of the rows that move, here and at each of the distances."""
    change = rows.design.matvec(move)
    moving = np.abs(change) > _IN_LEVEL
    y = rows.endog[moving]
    eta = rows.predictor(params)[moving]
    sums = []
    for distance in (0, *_DISTANCES):
        score = model.derivatives.expected(y, eta + distance * change[moving]).score
        sums.append(np.abs(score).sum())
    return np.array(sums)
