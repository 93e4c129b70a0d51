"""Which faces of a polyhedron normal points project on, and the chi-bar-square law that follows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import special
from scipy.optimize import nnls

from .._polyhedron import Polyhedron
from .._utils.progress import progress
from .._utils.typing import Array
from ..qp._core import nearest_point

_BATCH_NUMBERS = 4_000_000
# Past this dimension SciPy's least squares, which adds one row at a time, loses to hinge.
_NNLS_DIMENSION = 120


def binding_ranks(region: Polyhedron, points: Array) -> tuple[Array, Array]:
    """Project each point; return the rank that binds for each, and how often each row binds."""
    ranks, counts = np.zeros(len(points), dtype=int), np.zeros(len(region))
    if not len(region) or not len(points):
        return ranks, counts
    A, b, source = region.half_spaces()
    size = int(np.clip(_BATCH_NUMBERS // A.size, 8, 2000))
    solvers = [_exchanger(region, A, points[0])] if _is_well_conditioned(region.C) else []
    if A.shape[1] <= _NNLS_DIMENSION:
        solvers.append(lambda slack: _least_distance(A, slack))
    start = None
    with progress(len(points), "Projecting draws", "draw") as bar:
        for first in range(0, len(points), size):
            pending = np.arange(first, min(first + size, len(points)))
            for solve in solvers:
                solved, rank, tight = solve(points[pending] @ A.T - b)
                ranks[pending[solved]] = rank[solved]
                counts += np.bincount(source, tight[solved].sum(axis=0), len(region))
                pending = pending[~solved]
                bar.update(int(solved.sum()))
            for i in pending:
                solution = nearest_point(region.shifted(points[i]), start)
                ranks[i], start = solution.rank, solution.lagrange
                counts[solution.active] += 1
                bar.update()
    return ranks, counts / len(points)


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


def _is_well_conditioned(C: Array) -> bool:
    """Say whether the rows are independent, by a margin that normal equations can afford."""
    return len(C) == C.shape[1] and bool(np.linalg.cond(C) < 1e5)


# From each point's slacks: whether it was solved, the rank that binds, and the tight rows.
_Solver = Callable[[Array], tuple[Array, Array, Array]]


def _exchanger(region: Polyhedron, A: Array, probe: Array) -> _Solver:
    """Return a solver for independent rows, whose unknowns are the multipliers or the slacks.

    The two problems mirror each other, and the one with fewer non-zero unknowns is the cheaper.
    """
    r = A.shape[1]
    mirrored = len(A) == r and nearest_point(region.shifted(probe)).rank > r / 2
    factor = np.linalg.inv(A).T if mirrored else A
    gram = factor @ factor.T
    length = np.sqrt(np.diag(gram))
    correlation = gram / np.outer(length, length)

    def solve(slack: Array) -> tuple[Array, Array, Array]:
        solved, support = _complementary(
            correlation, (-slack @ gram if mirrored else slack) / length
        )
        tight = support ^ mirrored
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


def _least_distance(A: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Solve for any rows by Lawson and Hanson's reduction to non-negative least squares."""
    scale = np.maximum(-slack.min(axis=1, keepdims=True), 0.0)
    slack = slack / np.where(scale > 0, scale, 1.0)
    system, target = np.vstack([A.T, np.zeros(len(A))]), np.eye(A.shape[1] + 1)[-1]
    weights = np.zeros(slack.shape)
    for i in np.flatnonzero(scale):
        system[-1] = -slack[i]
        with suppress(RuntimeError, np.linalg.LinAlgError):  # zero weights fail the check below
            weights[i] = nnls(system, target, maxiter=10 * len(A))[0]
    move = weights @ A / np.maximum(1 + (weights * slack).sum(axis=1, keepdims=True), 1e-100)
    slack = slack + move @ A.T
    tight, held = np.abs(slack) <= 1e-11, weights > 0
    rank = held.sum(axis=1)
    return (tight | ((slack > 0) & ~held)).all(axis=1) & (rank <= A.shape[1]), rank, tight
