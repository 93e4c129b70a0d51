"""What follows from the graph in which a row joins its levels: rank, and rows at their limit."""

from __future__ import annotations

from itertools import combinations, cycle
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from ..._utils.typing import Array
from .equations import STEP_RESIDUAL, NormalEquations
from .factors import Factors

# With three factors or more, the rank is exact up to this many levels besides the first factor's.
_MOST_LEVELS_FOR_RANK = 1500
# The squared residual of a null vector, as a share of a random one's.
_NULL_RESIDUAL = 1e-26
# Newton's steps in the search for a direction of separation.
_MOST_STEPS = 40
# Changes of a logit in such a step: the longest, one that is none, and one that is clear.
_LONGEST_CHANGE = 4.0
_NO_CHANGE = 1e-5
_CLEAR_CHANGE = 1e-2


class Rank(NamedTuple):
    """The number of independent effects, which if not `exact` is an upper bound."""

    df: int
    exact: bool


class Components(NamedTuple):
    """The number of the connected component of each level, for two factors."""

    of_one: Array
    of_other: Array


def rank_of(factors: Factors) -> Rank:
    """Count the independent effects.

    Two factors share one constant in each connected component. A further factor shares at least
    as many with those before it as it does with any one of them.
    """
    if len(factors) > 2:
        equations = NormalEquations(factors, np.ones(len(factors.codes[0])))
        if equations.can_invert(_MOST_LEVELS_FOR_RANK):
            return Rank(equations.rank(), exact=True)
    filled = factors.sums(None) > 0
    count = int(filled.sum())
    for later in range(1, len(factors)):
        shared = []
        for earlier in range(later):
            component = components(factors, earlier, later).of_other
            shared.append(len(np.unique(component[filled[factors.spans[later]]])))
        count -= max(shared)
    return Rank(count, exact=len(factors) <= 2)


def components(factors: Factors, one: int, other: int) -> Components:
    split = factors.sizes[one]
    graph = _graph(factors.codes[one], factors.codes[other] + split, split + factors.sizes[other])
    labels = connected_components(graph, directed=False)[1]
    return Components(labels[:split], labels[split:])


def null_vector(factors: Factors) -> Array:
    """Return a random change of the effects that leaves the sum in every row as it is."""
    change = np.random.default_rng(0).normal(size=factors.level_count)
    moves = factors.spread(change)
    equations = NormalEquations(factors, np.ones(len(moves)))
    return change - equations.solve(factors.sums(moves), _NULL_RESIDUAL * (moves @ moves))


def rows_at_limit(factors: Factors, sides: Array) -> Array:
    """Mark the rows that the effects alone can fit exactly at infinity.

    `sides` is +1 or -1 for a row whose linear predictor can go that way at no cost, or else 0.
    Leaving such rows out can free others, so the tests are repeated until none finds more.
    """
    if len(factors) == 1:
        return _in_one_sided_level(factors, sides)
    pairs = list(combinations(range(len(factors)), 2))
    at_limit = np.zeros(len(sides), dtype=bool)
    settled_pairs = 0
    for one, other in cycle(pairs):
        if settled_pairs == len(pairs) or not sides[~at_limit].any():
            break
        left = np.flatnonzero(~at_limit)
        found = _between_components(factors.take(left), one, other, sides[left])
        at_limit[left[found]] = True
        settled_pairs = 1 if found.any() else settled_pairs + 1
    while len(factors) > 2 and sides[~at_limit].any():
        left = np.flatnonzero(~at_limit)
        found = _drifting(factors.take(left), sides[left])
        if not found.any():
            break
        at_limit[left[found]] = True
    return at_limit


def _in_one_sided_level(factors: Factors, sides: Array) -> Array:
    one_sided = np.abs(factors.sums(sides)) == factors.sums(None)
    return one_sided[factors.codes[0]]


def _between_components(factors: Factors, one: int, other: int, sides: Array) -> Array:
    """Mark the rows that lie on no cycle, where each points the way in which it may not go.

    With the second factor's effects negated, a row orders its two levels' moves. Those on a cycle
    must all be equal, and every other inequality can be strict.
    """
    split = factors.sizes[one]
    first = factors.codes[one]
    second = factors.codes[other] + split
    may_not_rise = sides <= 0
    may_not_fall = sides >= 0
    tails = np.concatenate([first[may_not_rise], second[may_not_fall]])
    heads = np.concatenate([second[may_not_rise], first[may_not_fall]])
    graph = _graph(tails, heads, split + factors.sizes[other])
    labels = connected_components(graph, connection="strong")[1]
    return labels[first] != labels[second]


def _drifting(factors: Factors, sides: Array) -> Array:
    """Mark the rows that only three or more factors together can take to their limit.

    A logistic model of the effects alone, with responses of 0, 1/2 and 1 by side, has the same
    directions of separation. Newton's steps for it either vanish, or become such a direction.
    """
    logits = np.zeros(len(sides))
    for _ in range(_MOST_STEPS):
        mean = expit(logits)
        equations = NormalEquations(factors, mean * expit(-logits))
        step = equations.solve(factors.sums((1 + sides) / 2 - mean), 0.0, STEP_RESIDUAL)
        change = factors.spread(step)
        outward = np.where(sides == 0, -np.abs(change), sides * change)
        if outward.min() > -_NO_CHANGE:
            return outward > _CLEAR_CHANGE
        logits += change * min(1.0, _LONGEST_CHANGE / np.abs(change).max())
    return np.zeros(len(sides), dtype=bool)


def _graph(tails: Array, heads: Array, count: int) -> sparse.csr_matrix:
    ends = (tails.astype(np.int32), heads.astype(np.int32))
    return sparse.csr_matrix((np.ones(len(tails)), ends), (count, count))
