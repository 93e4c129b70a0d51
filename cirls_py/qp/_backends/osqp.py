"""Translation to OSQP, the operator splitting method of Stellato et al. (2020)."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.errors import did_you_mean
from ..._utils.typing import Array
from .._problem import Answer, Failure, Infeasible, Problem

_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-9,
    "eps_rel": 1e-9,
    "eps_prim_inf": 1e-12,
    "max_iter": 50_000,
    # The problem is already scaled, and the shared polish replaces OSQP's, which prints.
    "scaling": 0,
    "polishing": False,
}


def solve(problem: Problem, start: Array | None = None, **settings: Any) -> Answer:
    """Solve with OSQP's own `settings`, whose defaults are tightened here."""
    import osqp

    A, lb, ub, _ = problem
    width = A.shape[1]
    solver = osqp.OSQP()
    identity = sparse.identity(width, format="csc")
    rows = sparse.csc_matrix(A)
    try:
        solver.setup(identity, np.zeros(width), rows, lb, ub, **_SETTINGS | settings)
    except (osqp.OSQPException, TypeError, ValueError) as error:
        if not settings:
            raise Failure(f"its setup raised {error!r}") from None
        hints = "".join(did_you_mean(key, _SETTINGS) for key in settings if key not in _SETTINGS)
        raise ValueError(
            f"OSQP refused the options {settings} ({error!r}); expected its own settings.{hints}"
        ) from None
    # OSQP's multipliers are positive at an upper bound, the opposite of ours.
    if start is not None:
        solver.warm_start(x=start @ A, y=-start)
    result = solver.solve(raise_error=False)
    status = result.info.status_val
    codes = osqp.SolverStatus
    if status in (codes.OSQP_PRIMAL_INFEASIBLE, codes.OSQP_PRIMAL_INFEASIBLE_INACCURATE):
        raise Infeasible
    if status == codes.OSQP_SIGINT:
        raise KeyboardInterrupt
    # Short of its tolerance OSQP has often found the active set, which is all the polish needs.
    if status not in (codes.OSQP_SOLVED, codes.OSQP_SOLVED_INACCURATE, codes.OSQP_MAX_ITER_REACHED):
        raise Failure(f"its status was {result.info.status!r}")
    return Answer(np.array(result.x), -np.array(result.y), int(result.info.iter))
