"""Translation to quadprog, the dual method of Goldfarb and Idnani (1983)."""

import numpy as np

from ..._utils.typing import Array
from .._problem import Answer, Failure, Infeasible, Problem


def solve(problem: Problem, start: Array | None = None) -> Answer:
    """Solve from a cold start, the only kind that quadprog has."""
    import quadprog

    A, lb, ub, tol = problem
    lower, upper = np.flatnonzero(lb > -np.inf), np.flatnonzero(ub < np.inf)
    rows = np.concatenate([lower, upper])
    sign = np.repeat([1.0, -1.0], [len(lower), len(upper)])
    # quadprog has no tolerance: at a degenerate vertex or a repeated equality, rounding makes it
    # cycle or report a contradiction. Moving each bound out by a different hair leaves neither;
    # the polish then puts the answer back on the true bounds.
    hair = (tol[rows] + 1e-10) * np.random.default_rng(0).uniform(1, 2, len(rows))
    bounds = np.concatenate([lb[lower], -ub[upper]]) - hair
    width = A.shape[1]
    try:
        x, _, _, counts, multipliers, _ = quadprog.solve_qp(
            np.eye(width), np.zeros(width), A[rows].T * sign, bounds, factorized=True
        )
    except ValueError as error:
        if "inconsistent" in str(error):
            raise Infeasible from None
        raise Failure(str(error)) from None
    return Answer(x, np.bincount(rows, sign * multipliers, len(A)), int(counts[0]))
