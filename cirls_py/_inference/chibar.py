"""Which faces of a polyhedron normal points project on, and the chi-bar-square mixture."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._design.matrix import runs
from .._polyhedron import Polyhedron
from .._utils.progress import progress
from .._utils.typing import Array
from ..qp._core import nearest_point
from ..qp._least_distance import least_distance
from .functionals import row_lengths
from .intervals.reference import Reference

_BATCH_NUMBERS = 4_000_000
# Past this dimension SciPy's least squares, which adds one row at a time, loses to hinge.
_NNLS_DIMENSION = 120
# Block pivoting squares the condition number, and can cycle.
_WORST_CONDITION = 1e5
_MOST_EXCHANGES = 50
# With more rows than this, it treats neighbours of at least this correlation as one run.
_MANY_ROWS = 32
_ALIKE = 0.7
# A slack this small, relative to the point's worst violation, is zero but for rounding.
_ZERO_SLACK = 1e-11


class _Projections(NamedTuple):
    """For each point: whether it was solved, the rank that binds, and the tight half-spaces."""

    solved: Array
    rank: Array
    tight: Array


# Projects some points, given each one's slacks.
_Solver = Callable[[Array], _Projections]


def binding_ranks(region: Polyhedron, points: Array) -> tuple[Array, Array]:
    """Project each point; return the rank that binds for each, and which rows do."""
    ranks = np.zeros(len(points), dtype=int)
    binds = np.zeros((len(points), len(region)), dtype=bool)
    if not len(region) or not len(points):
        return ranks, binds
    A, b, source = region.half_spaces()
    solvers: list[_Solver] = []
    if len(region) == A.shape[1] and np.linalg.cond(region.C) < _WORST_CONDITION:
        solvers.append(_block_pivoting(region, A, points[0]))
    if A.shape[1] <= _NNLS_DIMENSION:
        solvers.append(lambda slack: _one_at_a_time(A, slack))
    start = None
    with progress(len(points), "Projecting draws", "draw") as bar:
        for batch in runs(len(points), int(np.clip(_BATCH_NUMBERS // A.size, 8, 2000))):
            pending = np.arange(len(points))[batch]
            for solve in solvers:
                solved, rank, tight = solve(points[pending] @ A.T - b)
                ranks[pending[solved]] = rank[solved]
                point, half_space = tight[solved].nonzero()
                binds[pending[solved][point], source[half_space]] = True
                pending = pending[~solved]
                bar.update(int(solved.sum()))
            for i in pending:
                solution = nearest_point(region.shifted(points[i]), start)
                start = solution.lagrange
                ranks[i] = solution.rank
                binds[i, solution.active] = True
                bar.update()
    return ranks, binds


def chibar_weights(cone: Polyhedron, nsim: int, rng: np.random.Generator) -> Array:
    """Return the chance that a standard normal projects on a face of dimension 0, 1, ..., r.

    Even and odd dimensions each have probability one half. That completes the closed forms for
    up to three independent rows, and is imposed on simulated weights.
    """
    A = cone.half_spaces().A
    r = cone.C.shape[1]
    if r == 0:
        return np.ones(1)
    if len(A) == r <= 3:
        weights = np.full(r + 1, 0.5)
        weights[0] = _orthant_probability(np.linalg.inv(A).T)
        weights[r] = _orthant_probability(A)
        if r == 3:
            weights[1] -= weights[3]
            weights[2] -= weights[0]
        return weights
    ranks = binding_ranks(cone, rng.standard_normal((nsim, r)))[0]
    weights = np.bincount(r - ranks, minlength=r + 1) / nsim
    even = weights[::2]
    odd = weights[1::2]
    if even.any() and odd.any():
        even /= 2 * even.sum()
        odd /= 2 * odd.sum()
    return weights


def mixture_tail(statistic: float, weights: Array, df_resid: float | None = None) -> float:
    """Return the chance that chi-squares on 0, 1, 2, ... degrees, so mixed, reach the statistic.

    With `df_resid`, the statistic was divided by an independent estimate of the scale on that
    many degrees of freedom, so the mixture is of F distributions.
    """
    if statistic <= 0:
        return 1.0
    tails = Reference(df_resid).tail(statistic, np.arange(1, len(weights)))
    return float(np.minimum(weights[1:] @ tails, 1.0))


def _orthant_probability(rows: Array) -> float:
    """Return the chance that ``rows @ z >= 0`` for a standard normal z and at most three rows."""
    unit = rows / row_lengths(rows)[:, None]
    angles = np.arcsin(np.clip((unit @ unit.T)[np.triu_indices(len(rows), 1)], -1, 1))
    return max(float(1 + 2 * angles.sum() / np.pi), 0.0) / 2 ** len(rows)


def _block_pivoting(region: Polyhedron, A: Array, probe: Array) -> _Solver:
    """Return a solver for independent rows, whose unknowns are the multipliers or the slacks.

    The two problems are dual, and the one with fewer non-zero unknowns is the cheaper.
    """
    r = A.shape[1]
    by_slacks = len(A) == r and nearest_point(region.shifted(probe)).rank > r / 2
    factor = np.linalg.inv(A).T if by_slacks else A
    gram = factor @ factor.T
    length = np.sqrt(np.diag(gram))
    correlation = gram / np.outer(length, length)

    def solve(slack: Array) -> _Projections:
        offsets = -slack @ gram if by_slacks else slack
        solved, support = _complementary(correlation, offsets / length)
        tight = ~support if by_slacks else support
        return _Projections(solved, tight.sum(axis=1), tight)

    return solve


def _complementary(M: Array, q: Array) -> tuple[Array, Array]:
    """For each row of q find the support of x >= 0 with ``w = M @ x + q >= 0`` and ``x @ w = 0``.

    All wrong signs are exchanged at once, for all rows together (block principal pivoting). That
    can cycle, so the first answer says which rows were solved.
    """
    support = np.zeros(q.shape, dtype=bool)
    pending = np.arange(len(q))
    values = q  # x on the support, and w off it
    for _ in range(_MOST_EXCHANGES):
        wrong = values < 0
        if len(M) > _MANY_ROWS:
            # Of a run of violated neighbours, as in an ordering, the worst usually mends the rest.
            w = np.pad(np.where(support[pending], 0.0, values), ((0, 0), (1, 1)))
            alike = np.pad(np.diag(M, 1) > _ALIKE, 1)
            worse_before = alike[:-1] & (w[:, :-2] < values)
            worse_after = alike[1:] & (w[:, 2:] < values)
            wrong &= support[pending] | ~(worse_before | worse_after)
        support[pending] ^= wrong
        pending = pending[wrong.any(axis=1)]
        if not pending.size:
            break
        chosen = support[pending]
        x = np.zeros((len(pending), len(M)))
        sizes = chosen.sum(axis=1)
        for size in np.unique(sizes[sizes > 0]):
            group = np.flatnonzero(sizes == size)
            columns = chosen[group].nonzero()[1].reshape(-1, size)
            block = M.take(columns[:, :, None] * len(M) + columns[:, None, :])
            target = q[pending[group, None], columns, None]
            x[group[:, None], columns] = -np.linalg.solve(block, target)[..., 0]
        values = np.where(chosen, x, x @ M + q[pending])
    solved = np.ones(len(q), dtype=bool)
    solved[pending] = False
    return solved, support


def _one_at_a_time(A: Array, slack: Array) -> _Projections:
    """Solve for rows that may be dependent, and check each answer."""
    slack = slack.copy()
    held = np.zeros(slack.shape, dtype=bool)
    for i in np.flatnonzero(slack.min(axis=1) < 0):
        slack[i] /= -slack[i].min()
        move, held[i] = least_distance(A, -slack[i])
        slack[i] += A @ move
    tight = np.abs(slack) <= _ZERO_SLACK
    rank = held.sum(axis=1)
    optimal = (tight | ((slack > 0) & ~held)).all(axis=1)
    return _Projections(optimal & (rank <= A.shape[1]), rank, tight)
