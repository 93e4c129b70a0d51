"""Which faces of a polyhedron normal points project on, and the chi-bar-square law that follows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._polyhedron import Polyhedron
from .._utils.progress import progress
from .._utils.typing import Array
from ..qp._core import nearest_point
from ..qp._least_distance import least_distance

_BATCH_NUMBERS = 4_000_000
# Past this dimension SciPy's least squares, which adds one row at a time, loses to hinge.
_NNLS_DIMENSION = 120
_WORST_CONDITION = 1e5  # for block pivoting, whose normal equations square it
# A slack this small, relative to the point's worst violation, is zero but for rounding.
_TIGHT = 1e-11


def binding_ranks(region: Polyhedron, points: Array) -> tuple[Array, Array]:
    """Project each point; return the rank that binds for each, and which rows do."""
    ranks, binds = np.zeros(len(points), int), np.zeros((len(points), len(region)), bool)
    if not len(region) or not len(points):
        return ranks, binds
    A, b, source = region.half_spaces()
    size = int(np.clip(_BATCH_NUMBERS // A.size, 8, 2000))
    independent = len(region) == A.shape[1] and np.linalg.cond(region.C) < _WORST_CONDITION
    solvers = [_block_pivoting(region, A, points[0])] if independent else []
    if A.shape[1] <= _NNLS_DIMENSION:
        solvers.append(lambda slack: _one_at_a_time(A, slack))
    start = None
    with progress(len(points), "Projecting draws", "draw") as bar:
        for first in range(0, len(points), size):
            pending = np.arange(first, min(first + size, len(points)))
            for solve in solvers:
                solved, rank, tight = solve(points[pending] @ A.T - b)
                ranks[pending[solved]] = rank[solved]
                point, side = tight[solved].nonzero()
                binds[pending[solved][point], source[side]] = True
                pending = pending[~solved]
                bar.update(int(solved.sum()))
            for i in pending:
                solution = nearest_point(region.shifted(points[i]), start)
                ranks[i], start = solution.rank, solution.lagrange
                binds[i, solution.active] = True
                bar.update()
    return ranks, binds


def chibar_weights(cone: Polyhedron, nsim: int, rng: np.random.Generator) -> Array:
    """Return the chance that a standard normal projects on a face of dimension 0, 1, ..., r.

    Even and odd dimensions each have probability one half. That completes the closed forms for
    up to three independent rows, and is imposed on simulated weights.
    """
    A, r = cone.half_spaces()[0], cone.C.shape[1]
    if r == 0:
        return np.ones(1)
    if len(A) == r <= 3:
        edges = np.linalg.inv(A).T
        weights = np.full(r + 1, 0.5)
        weights[0], weights[r] = _orthant_probability(edges), _orthant_probability(A)
        if r == 3:
            weights[1:3] -= weights[3], weights[0]
        return weights
    ranks = binding_ranks(cone, rng.standard_normal((nsim, r)))[0]
    weights = np.bincount(r - ranks, minlength=r + 1) / nsim
    halves = weights[::2], weights[1::2]
    if all(half.any() for half in halves):
        for half in halves:
            half /= 2 * half.sum()
    return weights


def mixture_tail(
    statistic: float, weights: Array, dfs: Array, df_resid: float | None = None
) -> float:
    """Return the chance that a mixture of chi-squares with `dfs` reaches the statistic.

    With `df_resid`, the statistic was divided by an independent estimate of the scale on that
    many degrees of freedom, so ``statistic / (statistic + df_resid)`` is a mixture of betas.
    """
    if statistic <= 0:
        return 1.0
    weights, dfs = np.asarray(weights), np.asarray(dfs)
    k = dfs[dfs > 0]
    if df_resid is None:
        tails = special.chdtrc(k, statistic)
    else:
        tails = special.betainc(df_resid / 2, k / 2, df_resid / (df_resid + statistic))
    return float(np.minimum(weights[dfs > 0] @ tails, 1.0))


def _orthant_probability(rows: Array) -> float:
    """Return the chance that ``rows @ z >= 0`` for a standard normal z and at most three rows."""
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    angles = np.arcsin(np.clip((unit @ unit.T)[np.triu_indices(len(rows), 1)], -1, 1))
    return max(float(1 + 2 * angles.sum() / np.pi), 0.0) / 2 ** len(rows)


# From each point's slacks: whether it was solved, the rank that binds, and the tight rows.
_Solver = Callable[[Array], tuple[Array, Array, Array]]


def _block_pivoting(region: Polyhedron, A: Array, probe: Array) -> _Solver:
    """Return a solver for independent rows, whose unknowns are the multipliers or the slacks.

    The two problems are dual, and the one with fewer non-zero unknowns is the cheaper.
    """
    r = A.shape[1]
    dual = len(A) == r and nearest_point(region.shifted(probe)).rank > r / 2
    factor = np.linalg.inv(A).T if dual else A
    gram = factor @ factor.T
    length = np.sqrt(np.diag(gram))
    correlation = gram / np.outer(length, length)

    def solve(slack: Array) -> tuple[Array, Array, Array]:
        solved, support = _complementary(correlation, (-slack @ gram if dual else slack) / length)
        tight = support ^ dual
        return solved, tight.sum(axis=1), tight

    return solve


def _complementary(M: Array, q: Array) -> tuple[Array, Array]:
    """For each row of q find the support of x >= 0 with ``w = M @ x + q >= 0`` and ``x @ w = 0``.

    All wrong signs are exchanged at once, for all rows together. That can cycle, so it also says
    which rows were solved.
    """
    support, pending = np.zeros(q.shape, dtype=bool), np.arange(len(q))
    signs = q
    for _ in range(50):
        wrong = signs < 0
        if len(M) > 32:
            # Of a run of violated neighbours, as in an ordering, the worst usually mends the rest.
            w = np.pad(np.where(support[pending], 0.0, signs), ((0, 0), (1, 1)))
            alike = np.pad(np.diag(M, 1) > 0.7, 1)
            wrong &= support[pending] | ~(
                (alike[:-1] & (w[:, :-2] < signs)) | (alike[1:] & (w[:, 2:] < signs))
            )
        support[pending] ^= wrong
        pending = pending[wrong.any(axis=1)]
        if not pending.size:
            break
        chosen, x = support[pending], np.zeros((len(pending), len(M)))
        sizes = chosen.sum(axis=1)
        for size in np.unique(sizes[sizes > 0]):
            group = np.flatnonzero(sizes == size)
            columns = chosen[group].nonzero()[1].reshape(-1, size)
            block = M.take(columns[:, :, None] * len(M) + columns[:, None, :])
            target = q[pending[group, None], columns, None]
            x[group[:, None], columns] = -np.linalg.solve(block, target)[..., 0]
        signs = np.where(chosen, x, x @ M + q[pending])
    solved = np.ones(len(q), dtype=bool)
    solved[pending] = False
    return solved, support


def _one_at_a_time(A: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Solve for rows that may be dependent, and check each answer."""
    slack, held = slack.copy(), np.zeros(slack.shape, dtype=bool)
    for i in np.flatnonzero(slack.min(axis=1) < 0):
        slack[i] /= -slack[i].min()
        move, held[i] = least_distance(A, -slack[i])
        slack[i] += A @ move
    tight = np.abs(slack) <= _TIGHT
    rank = held.sum(axis=1)
    return (tight | ((slack > 0) & ~held)).all(axis=1) & (rank <= A.shape[1]), rank, tight
