"""Translation to quadprog, the dual method of Goldfarb and Idnani (1983)."""

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.typing import Array
from .._problem import Answer, Failure, Infeasible, Problem


def solve(problem: Problem, start: Array | None = None) -> Answer:
    """Solve from a cold start, the only kind that quadprog has."""
    import quadprog

    A, lb, ub, tol = problem
    normals, bounds, rows = Polyhedron(A, lb, ub).half_spaces()
    is_lower = np.arange(len(rows)) < np.isfinite(lb).sum()
    sign = np.where(is_lower, 1.0, -1.0)
    # quadprog has no tolerance: at a degenerate vertex or a repeated equality, rounding makes it
    # cycle or report a contradiction. Relaxing each bound by a different random amount, just above
    # rounding, leaves neither; the polish then puts the answer back on the true bounds.
    bounds -= (tol[rows] + 1e-10) * np.random.default_rng(0).uniform(1, 2, len(rows))
    width = A.shape[1]
    try:
        x, _, _, counts, multipliers, _ = quadprog.solve_qp(
            np.eye(width), np.zeros(width), normals.T, bounds, factorized=True
        )
    except ValueError as error:
        if "inconsistent" in str(error):
            raise Infeasible from None
        raise Failure(str(error)) from None
    lagrange = np.bincount(rows, weights=sign * multipliers, minlength=len(A))
    return Answer(x, lagrange, int(counts[0]))
